"""The site file's keys for the simulated field. The controller reads none of them."""

from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from ..fields import Conflict, FileName, Kilowatts, Positive, Section
from ..files.hints import FileHints
from .feeder import Bus

Rate = Annotated[float, Field(ge=0.001, le=100)]
Lag = Annotated[float, Field(ge=0, le=600)]
Gain = Annotated[float, Field(ge=0, le=10)]
Share = Annotated[float, Field(ge=0, le=1)]
After = Annotated[float, Field(ge=0, le=1e9)]
Energy = Annotated[float, Field(ge=0, le=1e12)]


def _as_table(value: Any) -> Any:
    return {"file": value} if isinstance(value, str) else value


def _rising(curve: list[list[float]]) -> list[list[float]]:
    speeds = [speed for speed, _ in curve]
    if any(after <= before for before, after in pairwise(speeds)) or max(speeds) > 120:
        raise ValueError("its speeds must rise. Write pairs of m/s and kW, as [[3, 0], [12, 800]]")
    return curve


_Point = Annotated[list[Kilowatts], Field(min_length=2, max_length=2)]
PowerCurve = Annotated[list[_Point], Field(min_length=2), AfterValidator(_rising)]


class NamedFile(FileHints):
    file: FileName
    column: str | None = None


class WindFile(NamedFile):
    unit: str | None = None


class SolarFile(NamedFile):
    """With `fit` at "peak", the file's peak is made the panels'. That is the default only for a file with no unit."""

    unit: str | None = None
    fit: Literal["peak", "none"] | None = None


class LoadFile(NamedFile):
    """`fit` says what of the profile is made equal to the nominal load. With "none", its values are kW. By default
    they are kW if the file says so, and otherwise the mean is fitted."""

    fit: Literal["mean", "peak", "none"] | None = None


class BusLoads(LoadFile):
    """A profile for these buses, or for every bus that has a load. `columns` are dealt to the buses in turn."""

    fit: Literal["mean", "peak", "none"] | None = "mean"
    buses: list[Bus] | None = Field(default=None, min_length=1)
    columns: list[str] = []

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if self.column and self.columns:
            raise Conflict(("columns",), "give this or column, but not both")
        return self


class HeadMeterKeys(Section):
    """With `hz` at 0 there is no head meter."""

    hz: float = Field(default=10.0, ge=0, le=100)
    noise_kw: Kilowatts = 0.0
    delay_ms: float = Field(default=0.0, ge=0, le=60_000)
    timestamps: bool = True
    fault: Literal["silent", "stuck", "reversed", "scaled"] | None = None
    fault_after_s: After = 0.0
    fault_for_s: Positive | None = None
    fault_scale: float = Field(default=1000.0, ge=0, le=1e6)

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if 0 < self.hz < 0.001:
            raise Conflict(("hz",), "must be at least 0.001, or 0 for no meter")
        if self.fault is None and (self.fault_after_s or self.fault_for_s):
            key = "fault_after_s" if self.fault_after_s else "fault_for_s"
            raise Conflict((key,), 'has no use without a fault. Add one, such as fault = "stuck"')
        return self


class VoltageKeys(Section):
    """The meters at these buses, or at all, also give the voltage, and report at this rate."""

    buses: list[Bus] | None = Field(default=None, min_length=1)
    hz: Rate = 1.0
    noise_pu: float = Field(default=0.0, ge=0, le=0.1)
    delay_ms: float = Field(default=0.0, ge=0, le=60_000)
    timestamps: bool = True


class MeterHabits(Section):
    """How the meters of these buses and tenants, or all meters, differ from perfect ones. Times count from the start
    of the simulation."""

    buses: list[Bus] = []
    tenants: list[str] = []
    period_s: float = Field(default=60.0, ge=0.1, le=86_400)
    registers: Literal["net", "import", "import-export", "none"] = "net"
    start_kwh: Energy = 0.0
    step_kwh: Energy = 0.0
    refresh_s: After = 0.0
    parts: int = Field(default=1, ge=1, le=4)
    rollover_kwh: float | None = Field(default=None, gt=0, le=1e12)
    reversed: bool = False
    stops_after_s: After | None = None
    wrong_value_after_s: After | None = None
    wrong_value_kwh: Energy = 0.0
    reset_after_s: After | None = None
    swapped_after_s: After | None = None
    swapped_kwh: Energy = 50_000.0
    clock_back_after_s: After | None = None
    clock_back_s: float = Field(default=3600.0, gt=0, le=4e9)


class SimulationSection(Section):
    seed: int = 0
    delay_ms: float = Field(default=0.0, ge=0, le=60_000)
    loss: Share = 0.0
    dropout: Share = 0.0
    dropout_minutes: Positive = 10.0
    meter_noise: float = Field(default=0.0, ge=0, le=0.5)
    background_swing: float = Field(default=0.0, ge=0, le=0.5)
    constant_impedance: Share = 0.0
    constant_current: Share = 0.0
    load_wander: float = Field(default=0.0, ge=0, le=0.5)
    load_wander_s: float = Field(default=120.0, ge=1, le=86_400)
    impedance_scale: float = Field(default=1.0, ge=0.1, le=10)
    steady_wind_m_s: float | None = Field(default=None, ge=0, le=60)
    turbulence: Share = 0.0
    turbulence_hz: float = Field(default=10.0, ge=0.1, le=100)
    sun_start_hour: float | None = Field(default=None, ge=0, lt=24)
    cloudiness: Share = 0.5
    loads: list[BusLoads] = []
    head: HeadMeterKeys | None = None
    voltage: VoltageKeys | None = None
    meters: list[MeterHabits] = []

    @model_validator(mode="after")
    def _shares_of_one(self) -> Self:
        if (total := self.constant_impedance + self.constant_current) > 1 + 1e-9:
            raise Conflict(
                ("constant_current",), f"with constant_impedance it makes {total:g}. They are parts of 1. Lower one"
            )
        return self

    @property
    def load_shares(self) -> tuple[float, float, float]:
        """The parts of each load that are constant in impedance, in current and in power."""
        constant_power = max(0.0, 1 - self.constant_impedance - self.constant_current)
        return self.constant_impedance, self.constant_current, constant_power

    @property
    def files(self) -> list[str]:
        """The data files that it names."""
        return [profile.file for profile in self.loads]

    @property
    def named_buses(self) -> list[tuple[tuple[str | int, ...], Bus]]:
        """Each bus that it names, after its place in the site file."""
        tables: dict[tuple[str | int, ...], BusLoads | VoltageKeys | MeterHabits] = {}
        tables |= {("loads", index): table for index, table in enumerate(self.loads)}
        tables |= {("meters", index): table for index, table in enumerate(self.meters)}
        if self.voltage:
            tables["voltage",] = self.voltage
        return [(("simulation", *place, "buses"), bus) for place, table in tables.items() for bus in table.buses or ()]


class SimulatedTurbineKeys(Section):
    """How a buyer's or tenant's simulated turbine differs from its description."""

    wind: Annotated[WindFile | None, BeforeValidator(_as_table)] = None
    rotor_lag_s: Lag = 0.0
    true_power_curve: PowerCurve | None = None


class SimulatedBuyerKeys(Section):
    """How a simulated buyer's rotor, load and panels behave."""

    true_power_coefficient: float | None = Field(default=None, gt=0, le=0.593)
    load: Annotated[LoadFile | None, BeforeValidator(_as_table)] = None
    solar: Annotated[SolarFile | None, BeforeValidator(_as_table)] = None

    @model_validator(mode="after")
    def _have_a_use(self) -> Self:
        buyer: Any = self  # These keys are a part of a buyer's.
        if self.true_power_coefficient and (buyer.turbine_radius_m is None or buyer.true_power_curve):
            raise Conflict(("true_power_coefficient",), "is for a turbine with a radius and no curve. Remove it")
        if self.solar and not buyer.solar_kw:
            raise Conflict(("solar",), "has no use without panels. Give their peak power as solar_kw")
        for key in ("wind", "true_power_curve"):
            if getattr(buyer, key) and not buyer.has_turbine:
                raise Conflict((key,), "has no use without a turbine. Give turbine_radius_m or power_curve")
        return self


class _SimulatedResponseKeys(Section):
    """Without `true_response_s`, the lag is the `response_s` that the controller is told."""

    true_response_s: Lag | None = None
    true_gain: Gain = 1.0
    report_hz: Rate | None = None


class SimulatedPoolKeys(_SimulatedResponseKeys):
    """How a simulated pool differs from its description."""


class SimulatedBatteryKeys(_SimulatedResponseKeys):
    """How a simulated battery differs from its description."""
