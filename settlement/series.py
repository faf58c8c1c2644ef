"""One rule over many periods."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .axioms import check_axioms
from .core import CoreCheck, check_core
from .imbalance import Penalties
from .money import in_micro
from .rules import Rule, RuleError, allocate, check_rule


class PeriodError(RuleError):
    """The rule cannot be used with the prices of the period at index `period`."""

    def __init__(self, period: int, message: str) -> None:
        super().__init__(message)
        self.period = period


@dataclass(frozen=True, eq=False)
class Series:
    """`micro` has a row for each period, which adds up to that period's cost.

    `standard_error` is that of each member's total, if sampled. `axiom_failures` counts periods, if asked for.
    """

    micro: np.ndarray
    core: list[CoreCheck]
    standard_error: np.ndarray | None
    axiom_failures: dict[str, int] | None


def allocate_series(
    deviation_mwh: np.ndarray,
    penalties: Sequence[Penalties],
    rule: Rule = "cost-causation",
    seed: int = 0,
    axioms: bool = False,
    on_period: Callable[[], object] = lambda: None,
) -> Series:
    """Deviations go by period and member. Every period is checked before any is worked out. Raises RuleError."""
    check_rule(rule, deviation_mwh.shape[1])
    for period, cost in enumerate(penalties):
        try:
            check_rule(rule, deviation_mwh.shape[1], cost)
        except RuleError as error:
            raise PeriodError(period, str(error)) from None

    micro = np.empty(deviation_mwh.shape, dtype=np.int64)
    core = []
    variances = []
    failures = {}
    for period, (deviation, cost) in enumerate(zip(deviation_mwh, penalties, strict=True)):
        allocation = allocate(deviation, cost, rule, seed + period)
        micro[period] = in_micro(allocation.shares, float(cost(deviation.sum())))
        core.append(check_core(deviation, allocation.shares, cost))
        if allocation.standard_error is not None:
            variances.append(allocation.standard_error**2)
        for axiom, verdict in check_axioms(deviation, allocation.shares, cost).items() if axioms else ():
            failures[axiom] = failures.get(axiom, 0) + (verdict.holds is False)
        on_period()
    return Series(micro, core, np.sqrt(np.sum(variances, axis=0)) if variances else None, failures if axioms else None)
