"""Checks one allocation against the seven axioms of cost causation."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .core import check_core
from .imbalance import Cost, net, tolerance


@dataclass(frozen=True)
class Verdict:
    """`holds` is None where it could not be proved either way. `members` are those who show that it fails, by index."""

    holds: bool | None
    members: tuple[int, ...] = ()


def check_axioms(deviation_mwh: ArrayLike, shares: ArrayLike, cost: Cost) -> dict[str, Verdict]:
    """The verdicts in the axioms' order:

    1. equity: equal deviations pay the same;
    2. monotonicity: of two deviations in one direction, the larger has a share at least as large in size;
    3. individual rationality: nobody pays more than alone;
    4. budget balance: the shares add up to the cost;
    5. standalone cost: no coalition pays more than alone;
    6. penalty for causing: who deviates in the net's direction bears some of the cost;
    7. reward for mitigating: who deviates against it bears less than anyone who does not.
    """
    d = np.asarray(deviation_mwh, dtype=float)
    paid = np.asarray(shares, dtype=float)
    slack = tolerance(d, cost)
    total = float(cost(np.array(net(d))))
    core = check_core(d, paid, cost)
    gap_mwh = 1e-11 * abs(d).sum()
    size = abs(paid)
    # The last two say nothing where there is no cost. A negative cost is a gain, and "bears" means "gets".
    has_cost = abs(total) > slack
    side = np.sign(d) * np.sign(net(d))
    borne = paid * np.sign(total)
    return {
        "equity": _unless((abs(d[:, None] - d) <= gap_mwh) & (abs(paid[:, None] - paid) > slack)),
        "monotonicity": _unless(
            (np.sign(d)[:, None] * d >= 0) & (abs(d)[:, None] >= abs(d)) & (size[:, None] < size - slack)
        ),
        "individual-rationality": _unless(paid > cost(d) + slack),
        "budget-balance": Verdict(bool(abs(paid.sum() - total) <= slack)),
        "standalone-cost": Verdict(False if core.would_leave else core.exact or None, core.would_leave),
        "penalty-for-causing": _unless(has_cost & (side > 0) & (borne <= 1e-6 * slack)),
        "reward-for-mitigating": _unless(
            has_cost & (side[:, None] < 0) & (side >= 0) & (borne[:, None] >= borne - 1e-6 * slack)
        ),
    }


def _unless(broken: np.ndarray) -> Verdict:
    """`broken` goes by member, or by pair of members."""
    return Verdict(False, tuple(np.argwhere(broken)[0].tolist())) if broken.any() else Verdict(True)
