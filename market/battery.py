"""The energy and the economics of a battery. Charging is positive, and all powers are on the feeder's side."""

import math
from dataclasses import dataclass
from functools import cached_property

_EMPTY_PER_MWH = 1000.0
_FULL_PER_MWH = -100.0


def steering_per_mwh(charge: float) -> float:
    """What a stored MWh is worth beyond the day-ahead price, at this share of the capacity. It is 0 at half full.

    It rises steeply below half, since recharging has to be bought from sellers. It falls gently above, so that charging
    stays cheaper than curtailing.
    """
    if charge < 0.5:
        return _EMPTY_PER_MWH * math.sqrt(1 - 2 * charge)
    return _FULL_PER_MWH * (2 * charge - 1)


@dataclass(frozen=True)
class Storage:
    """`efficiency` is for the round trip, and is split evenly between the two ways. `wear_per_mwh` is the cost of each
    MWh that is discharged."""

    power_kw: float
    capacity_kwh: float
    efficiency: float
    wear_per_mwh: float

    @cached_property
    def one_way(self) -> float:
        return math.sqrt(self.efficiency)

    def stored_per_h(self, p_kw: float) -> float:
        """How fast the stored energy changes, in kW."""
        return p_kw * self.one_way if p_kw > 0 else p_kw / self.one_way

    def discharge_cost_per_mwh(self, energy_per_mwh: float) -> float:
        """Wear, and the value of the energy that is lost on the way out."""
        return self.wear_per_mwh + energy_per_mwh * (1 / self.one_way - 1)

    def charge_cost_per_mwh(self, energy_per_mwh: float) -> float:
        """The value of the energy that is lost on the way in."""
        return energy_per_mwh * (1 - self.one_way)
