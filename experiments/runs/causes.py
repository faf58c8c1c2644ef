"""Why a run removed little of the fluctuation, or missed its target. The market is looked at as each minute ends."""

import math
import re
from collections import Counter
from collections.abc import Mapping
from typing import Any, Protocol

from ...protocols import Site
from ...protocols.messages import Dispatch, GridState
from ...simulators.head_power import Minute

_MUCH_LEFT = 0.2  # Of the fluctuation. Below this, nothing needs explaining.
_RARE = 0.02  # Of the minutes.
_NAMED = 3


class Daemon(Protocol):
    """What is asked of it, and only in a minute that needs explaining."""

    def findings(self) -> Mapping[str, Any]:
        """The controller's part of the status."""
        ...

    def grid(self) -> GridState | None: ...


class Causes:
    """Keep `orders`, by participant, at the last that were published."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self.orders: dict[str, Dispatch] = {}
        self._minutes = 0
        self._uncovered: Counter[str] = Counter()
        self._unmet: Counter[str] = Counter()
        # For a regression: the sums of the shortage and the baseline's distance from its first value, and of products.
        self._shortage = self._baseline = self._shortage_squared = self._baseline_squared = self._both = 0.0
        self._first_kw = 0.0

    def add_minute(self, minute: Minute, daemon: Daemon) -> None:
        if not self._minutes:
            self._first_kw = minute.baseline_head_kw
        self._minutes += 1
        self._add_products(minute.shortage_kw, minute.baseline_head_kw - self._first_kw)
        findings = daemon.findings() if self._site.operator.trades else {}
        if unmet := findings.get("unmet"):
            # Its size differs from minute to minute, and only its causes are counted.
            self._unmet.update(re.sub(r"[\d,]+ kW ", "", unmet).split("; "))
        if self._is_short(minute.shortage_kw):
            grid = daemon.grid()
            # The field knows only the site file's contracts.
            has_others = self._site.contracts.files or self._site.planning.adopt
            if not (grid and has_others) or self._is_short(grid.shortage_kw):
                self._uncovered.update(self._why_short(daemon.findings(), grid))

    def sentences(self, measured: dict[str, Any]) -> list[str]:
        """`measured` is the field's summary. A run that did what it was meant to gets none."""
        site = self._site
        if site.market.mode == "off" or not (site.pools or site.batteries or site.operator.trades):
            return []
        said = self._commonest(self._unmet, "the operator's status said that")
        left = measured["residual_fluctuation_time_weighted"]
        if site.operator.head != "off" or left is None or left < _MUCH_LEFT:
            return said
        said += self._commonest(self._uncovered, "shortage was left uncovered because")
        if (untraded := self._untraded_share()) > _MUCH_LEFT * 0.75:
            said.append(
                f"About {untraded:.0%} of the fluctuation would be left with every shortage covered. It comes from "
                "load that nobody trades: other consumers, and buyers that draw less than their contracts. "
                'An [operator] with head = "smooth" would buy that too.'
            )
        if site.market.mode == "one-to-one":
            said.append("The one-to-one market ignores line losses, so a kW shed does not cancel a kW of shortage.")
        by_minute = measured["residual_fluctuation"]
        if not said or (by_minute is not None and left > by_minute + _MUCH_LEFT / 2):
            said.append(self._too_slow())
        return said

    def _add_products(self, shortage_kw: float, baseline_kw: float) -> None:
        self._shortage += shortage_kw
        self._baseline += baseline_kw
        self._shortage_squared += shortage_kw**2
        self._baseline_squared += baseline_kw**2
        self._both += shortage_kw * baseline_kw

    def _is_short(self, shortage_kw: float) -> bool:
        covered_kw = sum(order.covered_kw or 0.0 for order in self.orders.values())
        return shortage_kw - covered_kw > max(1.0, 0.05 * shortage_kw)

    def _why_short(self, findings: Mapping[str, Any], grid: GridState | None) -> list[str]:
        if grid and grid.binding_limits:
            return [self._limit(name, grid) for name in grid.binding_limits]
        if stale := findings.get("stale"):
            return [f"{stale[0]} was stale"]
        if failing := findings.get("not_following"):
            return [f"{failing[0]} was not following its dispatch"]
        orders = {pool.id: self.orders.get(pool.id) for pool in self._site.pools}
        spent = [name for name, order in orders.items() if order and order.busy_servers == 0]
        if not orders:
            return ["the batteries were at their limits, or asked more than the buyers bid"]
        if len(spent) == len(orders):
            return [f"{' and '.join(spent[:_NAMED])} had no busy server left to idle"]
        return ["of the price: the buyers bid less than the next kW of shedding costs"]

    @staticmethod
    def _limit(name: str, grid: GridState) -> str:
        if name in grid.widened_limits:
            return f"of a limit ({name}) that is broken even with no trade, and that trades may not make worse"
        return f"a limit was binding ({name})"

    def _commonest(self, counts: Counter[str], what: str) -> list[str]:
        return [
            f"In {count:,} of {self._minutes:,} minutes, {what} {cause.rstrip('.')}."
            for cause, count in counts.most_common(_NAMED)
            if count >= _RARE * self._minutes
        ]

    def _untraded_share(self) -> float:
        """The share of the baseline's standard deviation that the shortage does not explain."""
        count = self._minutes
        shortage = self._shortage_squared / count - (self._shortage / count) ** 2
        baseline = self._baseline_squared / count - (self._baseline / count) ** 2
        both = self._both / count - self._shortage * self._baseline / count**2
        if baseline < 1e-6:
            return 0.0
        explained = both**2 / (shortage * baseline) if shortage > 1e-6 else 0.0
        return math.sqrt(max(0.0, 1 - explained))

    def _too_slow(self) -> str:
        site = self._site
        delay = f"messages take {site.simulation.delay_ms:g} ms, " if site.simulation.delay_ms else ""
        return (
            f"The response comes late or is the wrong size: {delay}positions move by at most "
            f"{site.market.ramp_kw_per_cycle:g} kW a cycle, and with no [operator] nothing corrects a plant that lags "
            "or differs from the site file."
        )
