"""Every payload. Units are in the names, consumption is positive, and `ts` is Unix seconds once it is read."""

from datetime import datetime
from typing import Annotated, Any, ClassVar, Generic, Literal, NamedTuple, Self, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, WithJsonSchema, model_validator

from .fields import Kilowatts, Power, Price
from .instructions import InstructionFields

MAX_WIND_M_S = 120.0
MAX_BID_STEPS = 20


def _unix_seconds(value: Any) -> Any:
    if type(value) is not str:
        return value
    moment = datetime.fromisoformat(value.upper())
    if moment.tzinfo is None:
        raise ValueError("the time has no zone; add Z or an offset")
    return moment.timestamp()


_TIME_SCHEMA = {"anyOf": [{"type": "number", "minimum": 0, "maximum": 4e9}, {"type": "string", "format": "date-time"}]}
Time = Annotated[float, Field(ge=0, le=4e9), BeforeValidator(_unix_seconds), WithJsonSchema(_TIME_SCHEMA)]
Register = Annotated[float, Field(ge=-1e15, le=1e15)]


class Message(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False)

    kind: ClassVar[str]
    ts: Time | None = None


class MeterReading(Message):
    """Everything at one bus, net of wind and sun. `energy_kwh` is the meter's running total. With `export_kwh`, the
    running total of what flowed out, it counts only what flowed in."""

    kind = "meter"
    p_kw: Power
    q_kvar: Power | None = None
    energy_kwh: Register | None = None
    export_kwh: Register | None = None
    voltage_pu: float | None = Field(default=None, ge=0, le=2)


class TenantReading(Message):
    """A tenant's own meter, net of its turbine."""

    kind = "tenant"
    p_kw: Power
    energy_kwh: Register | None = None
    export_kwh: Register | None = None


class HeadReading(Message):
    """The power into the feeder at its head."""

    kind = "head"
    p_kw: Power


class Target(Message):
    """The head power that the operator wants, from `start` (by default, `ts`) to `end` (by default, 60 s later)."""

    kind = "target"
    p_kw: Power
    start: Time | None = None
    end: Time | None = None

    @model_validator(mode="after")
    def _has_a_length(self) -> Self:
        if self.end is not None and self.start is not None and self.end <= self.start:
            raise ValueError("end must be after start")
        return self


class SolarSample(Message):
    """What a buyer's panels can give now, before any curtailment."""

    kind = "solar"
    p_kw: Power


class BatteryReport(Message):
    """What a battery really does. Charging is positive."""

    kind = "battery"
    p_kw: Power
    stored_kwh: float = Field(ge=0, le=1e9)


class WindSample(Message):
    """If both are given, the power counts."""

    kind = "wind"
    speed_m_s: float | None = Field(default=None, ge=0, le=MAX_WIND_M_S)
    p_kw: Power | None = None

    @model_validator(mode="after")
    def _has_a_value(self) -> Self:
        if self.speed_m_s is None and self.p_kw is None:
            raise ValueError("give speed_m_s or p_kw")
        return self


class BidStep(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False)
    price_per_mwh: Price
    quantity_kw: Kilowatts


class Bid(Message):
    """A negative price buys, a positive one sells, and zero withdraws. `steps` gives several prices, each with a
    quantity of its own. The built-in bid returns `valid_for_s` after this one's time, so 0 brings it back at once."""

    kind = "bid"
    price_per_mwh: Price = 0.0
    quantity_kw: Kilowatts = 0.0
    steps: Annotated[list[BidStep], Field(min_length=1, max_length=MAX_BID_STEPS)] | None = None
    valid_for_s: float = Field(default=60.0, ge=0, le=1e9)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        given = self.model_fields_set
        if self.steps is None and "price_per_mwh" not in given:
            raise ValueError("give price_per_mwh and quantity_kw, or steps")
        if self.steps is not None and (self.price_per_mwh or self.quantity_kw):
            raise ValueError("give either steps, or price_per_mwh and quantity_kw")
        if self.price_per_mwh and "quantity_kw" not in given:
            raise ValueError("give quantity_kw")
        return self

    @property
    def all_steps(self) -> "list[BidStep] | list[Bid]":
        """A bid with one price is its own only step."""
        return self.steps or [self]


class View(Message):
    """What a strategy bids on. `available_kw` is a buyer's shortage, or what a seller can give. `price_per_mwh` is the
    participant's nodal price. The last three are the period's prices, as far as they are known now."""

    kind = "view"
    available_kw: float
    position_kw: float
    price_per_mwh: float
    day_ahead_per_mwh: float
    shortfall_per_mwh: float
    surplus_per_mwh: float


class PoolReport(Message):
    """What a pool really does. Money and requests are totals since it started."""

    kind = "pool"
    busy_servers: float = Field(ge=0)
    p_kw: Kilowatts
    revenue: float | None = None
    profit: float | None = None
    forwarded_requests: float | None = None


class Quotation(Message):
    """Holds from `start` (by default, that of the period of `ts`) to `end` (by default, one period later)."""

    start: Time | None = None
    end: Time | None = None

    @model_validator(mode="after")
    def _has_a_length(self) -> Self:
        if self.end is not None and not (self.start is not None and 0 < self.end - self.start <= 366 * 86_400):
            raise ValueError("end needs a start, and must be after it by at most 366 days")
        return self

    def span(self, now_s: float, period_s: int) -> tuple[float, float]:
        start = (now_s if self.ts is None else self.ts) // period_s * period_s if self.start is None else self.start
        return start, self.end or start + period_s


class PriceQuote(Quotation):
    """The day-ahead price, the two imbalance prices, or all three."""

    kind = "price"
    day_ahead_per_mwh: Price | None = None
    shortfall_per_mwh: Price | None = None
    surplus_per_mwh: Price | None = None

    @model_validator(mode="after")
    def _usable(self) -> Self:
        shortfall, surplus = self.shortfall_per_mwh, self.surplus_per_mwh
        if shortfall is None or surplus is None:
            if shortfall != surplus or self.day_ahead_per_mwh is None:
                raise ValueError("give day_ahead_per_mwh, or both shortfall_per_mwh and surplus_per_mwh, or all three")
        elif shortfall < surplus:
            raise ValueError("shortfall_per_mwh is below surplus_per_mwh")
        return self


class Contract(Quotation):
    """The draw that a member has bought ahead. Negative is a sale."""

    kind = "contract"
    contract_kw: Power


class EventCall(Quotation, InstructionFields):
    """A retailer's instruction. Those with the same `start` and `end` are one event."""

    kind = "event"

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.silent or self.start is None:
            raise ValueError("give start, the profits or real_time_price_per_kwh, and the limits")
        if self.end and not 1 <= self.end - self.start <= 86_400:
            raise ValueError("an event lasts from a second to a day")
        return self


class Decision(Message):
    """What came of an event's instructions. If nothing is `shifted`, the baseline is in force."""

    kind = "decision"
    start: float
    end: float
    shifted: bool
    reasons: list[str]
    change_kwh: dict[str, float]
    total_profit: float


class Route(Message):
    """One site's part of an event. The lists go by front end."""

    kind = "routing"
    start: Time
    end: Time
    active_servers: list[Annotated[int, Field(ge=0)]]
    requests_per_s: list[Annotated[float, Field(ge=0)]]
    p_kw: float


class Dispatch(Message):
    """An absolute set point.

    A pool's has `reduction_kw`, `busy_servers` and `verified`. Where that command is led to make up for the pool's
    lag, `position_kw` is the reduction that is expected and paid for. A buyer's has `covered_kw`, and `curtailed_kw`
    if it may export. A battery's has `p_kw` and `position_kw`, in which charging is positive. The operator's has
    `position_kw`, the head power that it buys (or sells, if negative), `target_kw` if there is one, and under
    "smooth" the `standing_kw` by which that is below the moving average.
    """

    kind = "dispatch"
    cycle: int
    valid_for_s: float = Field(gt=0)
    price_per_mwh: float
    reduction_kw: float | None = None
    busy_servers: int | None = Field(default=None, ge=0)
    verified: bool | None = None
    covered_kw: float | None = None
    curtailed_kw: float | None = None
    position_kw: float | None = None
    p_kw: float | None = None
    target_kw: float | None = None
    standing_kw: float | None = None


class BusState(BaseModel):
    bus: int | str
    p_kw: float
    voltage_pu: float
    price_per_mwh: float | None
    energy_per_mwh: float | None
    loss_per_mwh: float | None
    congestion_per_mwh: float | None
    voltage_per_mwh: float | None


class BusColumns(BaseModel):
    """Every bus of a feeder that is too large to list in full, as columns."""

    bus: list[int | str]
    voltage_pu: list[float]
    price_per_mwh: list[float | None]


class LineState(BaseModel):
    from_bus: int | str
    to_bus: int | str
    current_a: float
    loading_percent: float | None


class GridState(Message):
    """A power flow. `measured_head_kw` is the head meter's figure for the same state, while that is believed.
    `baseline_head_kw` is the head power with every reduction put back, by the sensitivities."""

    kind = "grid"
    head_kw: float
    head_kvar: float
    loss_kw: float
    reference_head_kw: float
    baseline_head_kw: float
    wind_kw: float
    shortage_kw: float
    reduction_kw: float
    busy_servers: int
    buses: list[BusState]
    lines: list[LineState]
    estimated_meters: list[int | str]
    widened_limits: list[str]
    binding_limits: list[str]
    every_bus: BusColumns | None = None
    measured_head_kw: float | None = None

    @property
    def best_head_kw(self) -> float:
        return self.head_kw if self.measured_head_kw is None else self.measured_head_kw


class Statement(Message):
    """One account's period. A positive amount is paid by the account. `lines` and `total` are rounded to cents.

    A later `revision` replaces the earlier ones, and differs from the last by `change_micro`.
    """

    kind = "statement"
    account: str
    period_start: str
    period_end: str
    covered_s: float
    currency: str
    lines: dict[str, float]
    total: float
    total_micro: int
    revision: int
    change_micro: int
    prices: dict[str, float]
    prices_from: str
    rule: str
    in_core: bool | None
    worst_excess: float
    would_leave: list[str]
    notes: list[str]
    contract_kwh: float | None = None
    traded_kwh: float | None = None
    undelivered_kwh: float | None = None
    charged_kwh: float | None = None
    curtailed_kwh: float | None = None
    moved_kwh: float | None = None
    metered_kwh: float | None = None
    metering: str | None = None
    deviation_kwh: float | None = None
    imbalance_alone: float | None = None
    imbalance_standard_error: float | None = None
    events: list[dict[str, Any]] | None = None
    host: str | None = None
    expected_cost: float | None = None
    estimated: bool | None = None


class PlannedHour(BaseModel):
    start: str
    day_ahead_per_mwh: float
    bid_kw: float
    expected_cost: float
    shares: dict[str, float]


class Plan(Message):
    """Tomorrow's purchases, by member. Those `adopted` become contracts. `unplanned` says why a member has none."""

    kind = "plan"
    day: str
    bids: dict[str, list[PlannedHour]]
    adopted: list[str]
    unplanned: dict[str, str]


class Tick(Message):
    """In lock-step, the testbed's time. With `final`, the run ends there and its last period is settled."""

    kind = "clock"
    ts: Time  # pyright: ignore[reportGeneralTypeIssues, reportIncompatibleVariableOverride]
    final: bool = False


class Ack(Message):
    """Everything due up to `ts` has been published. Without new input, nothing more is until `due`."""

    kind = "ack"
    ts: Time  # pyright: ignore[reportGeneralTypeIssues, reportIncompatibleVariableOverride]
    due: float


class Histogram(BaseModel):
    counts: list[int]
    sum_s: float


class Metrics(Message):
    """Each count is of the durations up to its bound and over the one before, since the start. The last has no bound.

    `ramp` has a row for each cycle of the latest one: the cycle, the kW shed and the kW covered.
    """

    kind = "metrics"
    bounds_s: list[float]
    lateness: Histogram
    clearing: Histogram
    response: Histogram
    ramp: list[tuple[int, float, float]]


class Status(Message):
    """`dropped` counts messages by reason, and `merged` counts samples by topic. `losing` says what input is being
    lost just now. `suspect` says why each input is set aside or doubted. `overbought` names the buyers that hold more
    than their shortage. `unmet` says why the operator's target or a held limit is not met."""

    kind = "status"
    state: Literal["starting", "online", "degraded", "offline"]
    reasons: list[str] = []
    dropped: dict[str, int] = {}
    stale: list[str] = []
    not_following: list[str] = []
    merged: dict[str, int] = {}
    losing: list[str] = []
    suspect: dict[str, str] = {}
    overbought: list[str] = []
    unmet: str | None = None


# isinstance is slow on pydantic's classes, so the paths that every message takes look its type up here.
QUOTATIONS = frozenset((PriceQuote, Contract, EventCall))
MODELS: dict[str, type[Message]] = {
    model.kind: model
    for model in list(globals().values())
    if isinstance(model, type) and issubclass(model, Message) and hasattr(model, "kind")
}
Body = TypeVar("Body", bound=Message, covariant=True)


class Packet(NamedTuple, Generic[Body]):
    """A message, and the bus or participant that its topic ends with. `address` is empty for the site as a whole."""

    address: str
    body: Body


def millionths(value: float) -> float:
    """As a payload has it. This is several times quicker than rounding to six places, and never gives -0."""
    return round(value * 1e6) / 1e6


def time_of_reading(body: Message, now_s: float) -> float:
    ts = body.ts
    return now_s if ts is None or ts > now_s else ts
