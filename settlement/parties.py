"""Those who are settled, each with its energies and trades over one period."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tenant:
    """`expected_cost` is its marginal share of the joint bid for this period, or None if there was no bid."""

    id: str
    metered_kwh: float
    expected_cost: float | None = None
    estimated: bool = False


@dataclass(frozen=True)
class Member:
    """A member's period. Consumption is positive; so are a purchase in `traded_kwh` and a cost in `trade_cost`.

    Those two are net. `raised_kwh` and `raised_cost` are the part of them by which it was to draw more, by charging or
    by curtailing. `undelivered_kwh` is the part of its sales that it did not deliver, and `unraised_kwh` is the same
    for `raised_kwh`. `moved_kwh` is the contract energy that trades moved to it; if it is None for every member, it
    is worked out pro rata.
    """

    id: str
    contract_kwh: float
    metered_kwh: float
    traded_kwh: float = 0.0
    trade_cost: float = 0.0
    estimated: bool = False
    tenants: tuple[Tenant, ...] = ()
    undelivered_kwh: float = 0.0
    moved_kwh: float | None = None
    raised_kwh: float = 0.0
    raised_cost: float = 0.0
    unraised_kwh: float = 0.0

    @property
    def sold_kwh(self) -> float:
        """What it shed or discharged."""
        return max(0.0, self.raised_kwh - self.traded_kwh)


@dataclass(frozen=True)
class Operator:
    """The head energy that the feeder's operator bought, its cost, and the contract energy that this moved to it."""

    traded_kwh: float
    trade_cost: float
    moved_kwh: float
