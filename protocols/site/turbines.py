"""The keys with which the site file describes a turbine, for buyers and tenants alike."""

from itertools import pairwise
from typing import Annotated, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from ..fields import Conflict, Kilowatts, Positive
from .simulation import SimulatedTurbineKeys


class Turbine(SimulatedTurbineKeys):
    power_curve: (
        Annotated[list[Annotated[list[Kilowatts], Field(min_length=2, max_length=2)]], Field(min_length=2)] | None
    ) = None
    hub_height_m: Positive | None = None
    wind_height_m: Positive | None = None
    shear_exponent: float = Field(default=1 / 7, ge=0, le=1)
    wind_offset_days: float = Field(default=0.0, ge=0, le=366)

    @model_validator(mode="after")
    def _described(self) -> Self:
        if (self.hub_height_m is None) != (self.wind_height_m is None):
            given = "hub_height_m" if self.hub_height_m else "wind_height_m"
            raise Conflict((given,), "give both hub_height_m and wind_height_m, at which the speed is measured")
        speeds = [speed for speed, _ in self.power_curve or ()]
        if any(after <= before for before, after in pairwise(speeds)) or max(speeds, default=0) > 120:
            raise Conflict(("power_curve",), "its speeds must rise. Write pairs of m/s and kW, as [[3, 0], [12, 800]]")
        return self

    @property
    def shear(self) -> float:
        """The speed at the hub over the measured one, by the power law."""
        return ((self.hub_height_m or 1.0) / (self.wind_height_m or 1.0)) ** self.shear_exponent

    def on_curve_kw(self, speed_m_s: ArrayLike) -> np.ndarray:
        """Straight lines between the points, and zero outside them."""
        speeds, kw = np.array(self.power_curve).T
        return np.interp(np.multiply(speed_m_s, self.shear), speeds, kw, left=0.0, right=0.0)

    @property
    def curve_peak_kw(self) -> float:
        return max((kw for _, kw in self.power_curve or ()), default=0.0)
