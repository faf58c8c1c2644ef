"""One period's entries, from its energies and prices. Every line sums to exactly zero over the accounts."""

import math
from dataclasses import dataclass

import numpy as np

from .imbalance import Penalties
from .money import MICRO, apportion

OPERATOR = "operator"  # Takes the difference between what buyers pay and what sellers get.
SUPPLIER = "supplier"  # Upstream of the feeder: is paid for the coalition's deviation.


@dataclass(frozen=True)
class Prices:
    day_ahead_per_mwh: float
    shortfall_per_mwh: float
    surplus_per_mwh: float

    @property
    def penalties(self) -> Penalties:
        """What a deviation costs beyond its energy at the day-ahead price."""
        return Penalties(self.shortfall_per_mwh - self.day_ahead_per_mwh, self.day_ahead_per_mwh - self.surplus_per_mwh)


@dataclass(frozen=True)
class Member:
    """A member's period. Consumption is positive; so are a purchase in `traded_kwh` and a cost in `trade_cost`."""

    id: str
    contract_kwh: float
    metered_kwh: float
    traded_kwh: float = 0.0
    trade_cost: float = 0.0
    estimated: bool = False


@dataclass(frozen=True)
class Period:
    """Everything that a settlement depends on."""

    members: tuple[Member, ...]
    prices: Prices
    rule: str = "cost-causation"


@dataclass(frozen=True)
class Settlement:
    """`entries` is micro-units by line and account. The rest goes by member."""

    entries: dict[str, dict[str, int]]
    moved_kwh: dict[str, float]
    deviation_kwh: dict[str, float]
    imbalance_alone: dict[str, float]
    in_core: bool | None
    would_leave: tuple[str, ...] = ()


def settle_period(period: Period) -> Settlement:
    members, penalties = period.members, period.prices.penalties
    ids = [member.id for member in members]
    moved = _moved_contracts(np.array([member.traded_kwh for member in members]))
    # To the milliwatt-hour, so that following dispatch leaves a deviation of exactly zero.
    deviation_kwh = np.round([member.contract_kwh - member.metered_kwh for member in members] + moved, 6) + 0.0
    deviation = deviation_kwh / 1000
    shares = penalties.marginal(round(float(deviation.sum()), 12)) * deviation

    # Rounded in the member's favour, so that no seller gets less than its bid and no buyer pays more.
    trades = [math.floor(round(member.trade_cost * MICRO, 3)) for member in members]
    return Settlement(
        entries={
            "trades": _balanced(ids, trades, OPERATOR),
            "energy": _balanced(ids, _in_micro(-deviation * period.prices.day_ahead_per_mwh), SUPPLIER),
            "imbalance": _balanced(ids, _in_micro(shares), SUPPLIER),
        },
        moved_kwh=dict(zip(ids, moved.tolist(), strict=True)),
        deviation_kwh=dict(zip(ids, deviation_kwh.tolist(), strict=True)),
        imbalance_alone=dict(zip(ids, penalties(deviation).tolist(), strict=True)),
        # One price in [-q, lambda] for everyone charges no coalition more than it would pay alone.
        in_core=True if penalties.shortfall + penalties.surplus >= 0 else None,
    )


def _moved_contracts(traded_kwh: np.ndarray) -> np.ndarray:
    """Sellers' contracts fall by the energy they gave up, and buyers' rise by it, pro rata to what they bought."""
    bought, sold = traded_kwh.clip(min=0), traded_kwh.clip(max=0)
    if bought.sum() == 0:
        return np.zeros_like(traded_kwh)
    return sold - sold.sum() * bought / bought.sum()


def _in_micro(amounts: np.ndarray) -> list[int]:
    return apportion(amounts * MICRO, round(amounts.sum() * MICRO)).tolist()


def _balanced(ids: list[str], amounts: list[int], counterparty: str) -> dict[str, int]:
    return {**dict(zip(ids, amounts, strict=True)), counterparty: -sum(amounts)}
