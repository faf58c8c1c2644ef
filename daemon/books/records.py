"""What goes into the ledger."""

from dataclasses import dataclass

from ...market import Instruction
from ...protocols import Packet, Site
from ...protocols.messages import (
    BatteryReport,
    Bid,
    Contract,
    EventCall,
    HeadReading,
    Message,
    MeterReading,
    PoolReport,
    PriceQuote,
    SolarSample,
    Target,
    TenantReading,
    WindSample,
    time_of_reading,
)
from ...protocols.terms import Quote
from ..control.contracts import contract_quote
from ..control.prices import price_quotes
from ..control.tally import Slice

_NEVER_BILLED = frozenset((WindSample, SolarSample, HeadReading, Target, Bid))


@dataclass(frozen=True)
class Reading:
    """A measurement that becomes money. `source` is its topic, such as `meter/2` or `pool/dc31`.

    `received_s` is when it arrived. `stamped_s` is the time that its meter gave it, where that was wrong and `ts` has
    been put right.
    """

    source: str
    ts: float
    p_kw: float
    energy_kwh: float | None = None
    export_kwh: float | None = None
    received_s: float | None = None
    stamped_s: float | None = None


@dataclass(frozen=True)
class Call:
    """A retailer's instruction for an event."""

    retailer: str
    start_s: float
    end_s: float
    received_s: float
    instruction: Instruction


Record = Reading | Slice | Quote | Call
Posted = Packet[Message] | Quote  # What the books give back.


def records_of(site: Site, packet: Packet[Message], now_s: float) -> list[Record]:
    """The part of an input that becomes money."""
    address, body = packet
    if type(body) in _NEVER_BILLED or (type(body) is MeterReading and address not in site.billed_meters):
        return []
    # These come fastest, and `match` is slow on pydantic's classes.
    if type(body) is PoolReport or type(body) is BatteryReport:
        return [Reading(f"{body.kind}/{address}", time_of_reading(body, now_s), body.p_kw, None, None, now_s)]
    match body:
        case MeterReading() | TenantReading():
            ts = time_of_reading(body, now_s)
            return [Reading(f"{body.kind}/{address}", ts, body.p_kw, body.energy_kwh, body.export_kwh, now_s)]
        case PriceQuote():
            return [*price_quotes(site, body, now_s)]
        case Contract():
            return [contract_quote(site, address, body, now_s)]
        case EventCall():
            retail = next(own.retail_price_per_kwh for own in site.data_centers.sites if own.name == address)
            return [Call(address, *body.span(now_s, site.settlement.period_s), now_s, body.instruction(retail))]
    return []
