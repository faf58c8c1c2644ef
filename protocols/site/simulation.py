"""The site file's keys for the simulated field. The controller reads none of them."""

from pydantic import Field

from ..fields import Positive, Section


class SimulationSection(Section):
    seed: int = 0
    delay_ms: float = Field(default=0.0, ge=0, le=60_000)
    loss: float = Field(default=0.0, ge=0, le=1)
    dropout: float = Field(default=0.0, ge=0, le=1)
    dropout_minutes: Positive = 10.0
    meter_noise: float = Field(default=0.0, ge=0, le=0.5)
    background_swing: float = Field(default=0.0, ge=0, le=0.5)

    @property
    def files(self) -> list[str]:
        """The data files that it names."""
        return []


class SimulatedTurbineKeys(Section):
    """How a buyer's or tenant's simulated turbine differs from its description."""


class SimulatedBuyerKeys(Section):
    """How a simulated buyer's load and panels behave."""


class SimulatedPoolKeys(Section):
    """How a simulated pool differs from its description."""


class SimulatedBatteryKeys(Section):
    """How a simulated battery differs from its description."""
