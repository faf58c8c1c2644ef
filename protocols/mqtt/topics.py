"""Topics and bytes to packets, and back."""

import math
from collections.abc import Collection
from typing import Any, NamedTuple, TypeVar

from pydantic import BaseModel, ValidationError

from ..messages import (
    Ack,
    BatteryReport,
    Bid,
    Contract,
    Dispatch,
    EventCall,
    GridState,
    HeadReading,
    Message,
    MeterReading,
    Metrics,
    Packet,
    PoolReport,
    PriceQuote,
    Quotation,
    Route,
    SolarSample,
    Status,
    Target,
    TenantReading,
    Tick,
    View,
    WindSample,
)
from ..site.model import Site

MAX_PAYLOAD_BYTES = 65_536
MAX_CLOCK_LEAD_S = 300.0
# The end of a device's sample as the daemon shows it. The daemon has that sample already, and passes over its echo.
SHOWN_ENDING = ',"from_device":true}'

Model = TypeVar("Model", bound=BaseModel)
Addresses = dict[type[Message], Collection[str]]

# A site without these does not subscribe to them, so that a broker's older ACL need not allow them.
_ONLY_WHERE_USED = ("solar", "battery", "target")
_METERED = (MeterReading, PoolReport, TenantReading, BatteryReport)
_NEVER_MONEY = (WindSample, SolarSample, HeadReading, Bid)
_dispatch_json = Dispatch.__pydantic_serializer__.to_json


class Claim(Message):
    """A daemon's claim to the site. `since` is the Unix time at which it took the site, and None while it asks."""

    kind = "claim"
    daemon: str
    since: float | None = None


class Rejected(ValueError):
    """A message to drop. `reason` is one of a few fixed words, for counting."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


def validated(model: type[Model], content: Any) -> Model:
    """From JSON if `content` is bytes. Raises Rejected."""
    validator = model.__pydantic_validator__
    try:
        return validator.validate_json(content) if type(content) is bytes else validator.validate_python(content)
    except ValidationError as error:
        fault = error.errors(include_input=False)[0]
        reason = "not_finite" if fault["type"] == "finite_number" else "malformed"
        raise Rejected(reason, ": ".join([*map(str, fault["loc"]), fault["msg"]])[:200]) from None


def check_size(payload: bytes, max_bytes: int = MAX_PAYLOAD_BYTES) -> None:
    if len(payload) > max_bytes:
        raise Rejected("too_large", f"{len(payload)} bytes; the limit is {max_bytes}")


def metered_topics(site: Site) -> set[str]:
    """Those whose power becomes money, without the site's prefix."""
    inputs = _inputs(site) | {MeterReading: site.billed_meters}
    return {name_of(model.kind, address) for model in _METERED for address in inputs[model]}


def name_of(kind: str, address: str) -> str:
    """A topic without the site's prefix, such as `meter/2` or `head`."""
    return f"{kind}/{address}" if address else kind


class _Known(NamedTuple):
    """A topic that is taken. `most_kw` is infinite unless it is a measurement."""

    model: type[Message]
    address: str
    most_kw: float


class Topics:
    """One side's view of a site's topics. `accepts` gives the addresses from which it takes each kind of message.

    It subscribes to the kinds in `one_by_one` by address, and to the others with a wildcard. On the topics in
    `newest_counts` this side needs only the newest message, and it can do without those in `optional`.
    """

    def __init__(self, site: Site, accepts: Addresses, one_by_one: Collection[type[Message]] = ()) -> None:
        self.prefix = f"gridtick/{site.name}/"
        self._dispatch_prefix = f"{self.prefix}{Dispatch.kind}/"
        self.addresses = {model.kind: set(addresses) for model, addresses in accepts.items()}
        self.max_lead_s = MAX_CLOCK_LEAD_S
        self.max_bytes = MAX_PAYLOAD_BYTES
        self.newest_counts: set[str] = set()
        self.optional = set() if site.operator.trades else {self.prefix + HeadReading.kind}
        self._echo: bytes | None = None
        self._site = site
        self._one_by_one = {model.kind for model in one_by_one}
        self._buyers = {buyer.id for buyer in site.buyers}
        self._pools = {pool.id for pool in site.pools}
        self._known: dict[str, _Known] = {}
        for model, addresses in accepts.items():
            for address in addresses:
                name = name_of(model.kind, address)
                self._known[self.prefix + name] = _Known(model, address, site.most_kw.get(name, math.inf))

    @classmethod
    def of_daemon(cls, site: Site) -> "Topics":
        topics = cls(site, _inputs(site))
        topics._as_the_daemon(newest_counts=(*_NEVER_MONEY, *_METERED))
        return topics

    @classmethod
    def of_ledger(cls, site: Site) -> "Topics":
        """Only the meters whose readings become money, and not the head, whose flow of samples never does."""
        accepts = _inputs(site) | {MeterReading: site.billed_meters}
        del accepts[HeadReading]
        topics = cls(site, accepts, one_by_one=[MeterReading])
        topics._as_the_daemon(newest_counts=_NEVER_MONEY)
        return topics

    @classmethod
    def of_restart(cls, site: Site) -> "Topics":
        return cls(site, _inputs(site) | {Dispatch: site.dispatched})

    @classmethod
    def of_lock_step(cls, site: Site, field: bool = False) -> "Topics":
        """The daemon's side, or the `field`'s. A testbed's time may be any time."""
        if field:
            topics = cls(site, _set_points(site) | {Ack: [""]})
        else:
            topics = cls(site, _inputs(site) | {Tick: [""]})
            topics._as_the_daemon(newest_counts=())
        topics.max_lead_s = math.inf
        return topics

    @classmethod
    def of_field(cls, site: Site) -> "Topics":
        return cls(site, _set_points(site))

    @classmethod
    def of_bidder(cls, site: Site, trader: str) -> "Topics":
        """For one trader's strategy: its own view, on the daemon's clock, whatever that reads."""
        topics = cls(site, {View: [trader]}, one_by_one=[View])
        topics.max_lead_s = math.inf
        return topics

    @classmethod
    def of_page(cls, site: Site) -> "Topics":
        accepts: Addresses = {Dispatch: site.dispatched, GridState: [""], Status: [""], Metrics: [""]}
        accepts[HeadReading] = [""]
        accepts[PoolReport] = [pool.id for pool in site.pools]
        accepts[BatteryReport] = [battery.id for battery in site.batteries]
        topics = cls(site, accepts)
        topics.max_lead_s = math.inf
        topics.max_bytes = 64 * MAX_PAYLOAD_BYTES  # A large feeder's power flow.
        return topics

    def _as_the_daemon(self, newest_counts: Collection[type[Message]]) -> None:
        self.newest_counts = {topic for topic, known in self._known.items() if known.model in newest_counts}
        if self._site.has_devices:
            self._echo = SHOWN_ENDING.encode()

    @property
    def subscriptions(self) -> list[str]:
        topics = []
        for kind, addresses in self.addresses.items():
            if kind in _ONLY_WHERE_USED and not addresses:
                continue
            ends = sorted(addresses) if addresses == {""} or kind in self._one_by_one else ["+"]
            topics += [self.prefix + name_of(kind, end) for end in ends]
        return topics

    def encode(self, packet: Packet[Message]) -> tuple[str, str]:
        address, body = packet
        if type(body) is Dispatch:  # Much the most frequent. All its defaults are None, so this gives the same, sooner.
            return self._dispatch_prefix + address, _dispatch_json(body, exclude_none=True).decode()
        payload = body.__pydantic_serializer__.to_json(body, exclude_unset=True)
        return self.prefix + name_of(body.kind, address), payload.decode()

    def read(self, topic: str, payload: bytes, now_s: float, retained: bool = False) -> list[Packet[Message]]:
        """All that a message says. Raises Rejected."""
        if self._echo and payload.endswith(self._echo):
            return []
        return [self.decode(topic, payload, now_s, retained)]

    def decode(self, topic: str, payload: bytes, now_s: float, retained: bool = False) -> Packet[Message]:
        """Raises Rejected."""
        if (known := self._known.get(topic)) is None:
            kind, _, address = topic.removeprefix(self.prefix).partition("/")
            raise Rejected("unknown_participant", f"the site has no {kind} '{address[:64]}'")
        model, address, most_kw = known
        check_size(payload, self.max_bytes)
        body: Any = validated(model, payload)
        if body.ts is not None and body.ts > now_s + self.max_lead_s:
            raise Rejected("from_the_future", f"ts is {body.ts - now_s:.0f} s ahead of this machine's clock")
        if most_kw < math.inf:
            if abs(body.p_kw or 0.0) > most_kw or (model is MeterReading and abs(body.q_kvar or 0.0) > most_kw):
                raise Rejected("implausible", f"it is over {most_kw:,.0f} kW or kvar")
        elif model is Bid:
            self._check_sides(body, address)
        elif model in (Contract, EventCall) and body.span(now_s, self._site.settlement.period_s)[1] <= now_s:
            raise Rejected("too_late", f"the {model.kind}'s time has passed")
        elif model is Contract and abs(body.contract_kw) > (limit_kw := self._site.most_contract_kw[address]):
            raise Rejected("implausible", f"{address} cannot draw that. The limit is {limit_kw:,.0f} kW")
        if retained and self._may_be_old(body, address, measured=most_kw < math.inf):
            raise Rejected("old_retained", "it is retained and has no ts, so it may be of any age")
        return Packet(address, body)

    def _check_sides(self, bid: Bid, trader: str) -> None:
        """A battery may bid on both."""
        for step in bid.all_steps:
            if (step.price_per_mwh > 0 and trader in self._buyers) or (
                step.price_per_mwh < 0 and trader in self._pools
            ):
                raise Rejected("wrong_side", "a buyer's price_per_mwh is negative, and a pool's is positive")

    def _may_be_old(self, body: Message, address: str, measured: bool) -> bool:
        """A retained message of unknown age counts only from a device that publishes on change."""
        if isinstance(body, Tick | Ack | Claim):
            return True
        if body.ts is not None or getattr(body, "start", None) is not None:
            return False
        if isinstance(body, Target):
            return body.end is None
        if measured:
            return self._site.staleness.of(name_of(body.kind, address)) < math.inf
        return isinstance(body, Bid | Quotation)


def _set_points(site: Site) -> Addresses:
    return {Dispatch: site.dispatched, Route: [own.name for own in site.data_centers.sites]}


def _inputs(site: Site) -> Addresses:
    return {
        MeterReading: [str(bus) for bus in site.grid.buses],
        WindSample: [buyer.id for buyer in site.buyers if buyer.has_turbine],
        SolarSample: [buyer.id for buyer in site.buyers if buyer.solar_kw],
        BatteryReport: [battery.id for battery in site.batteries],
        HeadReading: [""],
        Target: [""] if site.operator.trades else [],
        Bid: [trader.id for trader in site.traders],
        PoolReport: [pool.id for pool in site.pools] + [own.name for own in site.remote_sites],
        EventCall: [own.name for own in site.data_centers.sites],
        TenantReading: [tenant.id for tenant in site.tenants],
        PriceQuote: [""],
        Contract: site.contract_kw,
    }
