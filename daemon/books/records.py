"""What goes into the ledger."""

from dataclasses import dataclass

from ...market import Instruction
from ...protocols import Packet, Site
from ...protocols.messages import (
    Contract,
    EventCall,
    Message,
    MeterReading,
    PoolReport,
    PriceQuote,
    TenantReading,
    time_of_reading,
)
from ...protocols.terms import PRICES, Quote
from ..control.contracts import contract_quote
from ..control.tally import Slice


@dataclass(frozen=True)
class Reading:
    """A measurement that becomes money. `source` is its topic, such as `meter/2` or `pool/dc31`."""

    source: str
    ts: float
    p_kw: float
    energy_kwh: float | None = None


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
    if body.kind in ("wind", "bid") or (body.kind == "meter" and address not in site.billed_meters):
        return []
    match body:
        case MeterReading() | PoolReport() | TenantReading():
            register = getattr(body, "energy_kwh", None)
            return [Reading(f"{body.kind}/{address}", time_of_reading(body, now_s), body.p_kw, register)]
        case PriceQuote():
            span = body.span(now_s, site.settlement.period_s)
            return [Quote(name, *span, price) for name in PRICES if (price := getattr(body, name)) is not None]
        case Contract():
            return [contract_quote(site, address, body, now_s)]
        case EventCall():
            retail = next(own.retail_price_per_kwh for own in site.data_centers.sites if own.name == address)
            return [Call(address, *body.span(now_s, site.settlement.period_s), now_s, body.instruction(retail))]
    return []
