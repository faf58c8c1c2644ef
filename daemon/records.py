"""What the controller hands to the books."""

from dataclasses import dataclass

from ..market import Instruction
from ..protocols.terms import Quote


@dataclass(frozen=True)
class Reading:
    """A measurement that becomes money. `source` is its topic, such as `meter/2` or `pool/dc31`."""

    source: str
    ts: float
    p_kw: float
    energy_kwh: float | None = None


@dataclass(frozen=True)
class Slice:
    """A member's or tenant's part of one minute, or less. Consumption, purchases and costs are positive.

    `estimated_kwh` is the controller's own view of the member's draw, for when readings are missing.
    """

    member: str
    start_cycle: int
    end_cycle: int
    traded_kwh: float
    trade_cost: float
    contract_kwh: float
    estimated_kwh: float


@dataclass(frozen=True)
class Call:
    """A retailer's instruction for an event."""

    retailer: str
    start_s: float
    end_s: float
    received_s: float
    instruction: Instruction


Record = Reading | Slice | Quote | Call
