"""Topics and bytes to packets, and back."""

import math
from collections.abc import Collection
from typing import Any, TypeVar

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
    WindSample,
)
from ..site.model import Site

MAX_PAYLOAD_BYTES = 65_536
MAX_CLOCK_LEAD_S = 300.0

Model = TypeVar("Model", bound=BaseModel)


class Rejected(ValueError):
    """A message to drop. `reason` is one of a few fixed words, for counting."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


def validated(model: type[Model], content: Any) -> Model:
    """From JSON if `content` is bytes. Raises Rejected."""
    try:
        return model.model_validate_json(content) if isinstance(content, bytes) else model.model_validate(content)
    except ValidationError as error:
        fault = error.errors(include_input=False)[0]
        reason = "not_finite" if fault["type"] == "finite_number" else "malformed"
        raise Rejected(reason, ": ".join([*map(str, fault["loc"]), fault["msg"]])[:200]) from None


class Topics:
    """One side's view of a site's topics. `accepts` gives the addresses from which it takes each kind of message."""

    def __init__(self, site: Site, accepts: dict[type[Message], Collection[str]], wildcards: bool = True) -> None:
        self._prefix = f"gridtick/{site.name}/"
        self._accepts = {model.kind: (model, set(addresses)) for model, addresses in accepts.items()}
        self._site, self._wildcards, self.max_lead_s = site, wildcards, MAX_CLOCK_LEAD_S
        self._routes = {
            f"{self._prefix}{kind}/{address}".removesuffix("/"): (
                model,
                address,
                site.most_kw.get(f"{kind}/{address}".removesuffix("/"), math.inf),
            )
            for kind, (model, addresses) in self._accepts.items()
            for address in addresses
        }
        self.max_bytes = MAX_PAYLOAD_BYTES
        self._buyers, self._period_s = {buyer.id for buyer in site.buyers}, site.settlement.period_s

    @classmethod
    def of_daemon(cls, site: Site) -> "Topics":
        return cls(site, cls._inputs(site))

    @classmethod
    def of_ledger(cls, site: Site) -> "Topics":
        """Only the meters whose readings become money."""
        return cls(site, cls._inputs(site) | {MeterReading: site.billed_meters}, wildcards=False)

    @classmethod
    def of_restart(cls, site: Site) -> "Topics":
        return cls(site, cls._inputs(site) | {Dispatch: site.dispatched})

    @classmethod
    def of_lock_step(cls, site: Site, field: bool = False) -> "Topics":
        """The daemon's side, or the `field`'s. A testbed's time may be any time."""
        topics = cls(site, cls._set_points(site) | {Ack: [""]} if field else cls._inputs(site) | {Tick: [""]})
        topics.max_lead_s = math.inf
        return topics

    @classmethod
    def of_page(cls, site: Site) -> "Topics":
        topics = cls(site, {Dispatch: site.dispatched, GridState: [""], Status: [""], Metrics: [""]})
        topics.max_lead_s, topics.max_bytes = math.inf, 64 * MAX_PAYLOAD_BYTES  # A large feeder's power flow.
        return topics

    @staticmethod
    def _set_points(site: Site) -> dict[type[Message], Collection[str]]:
        return {Dispatch: site.dispatched, Route: [own.name for own in site.data_centers.sites]}

    @staticmethod
    def _inputs(site: Site) -> dict[type[Message], Collection[str]]:
        pools = [pool.id for pool in site.pools]
        retailers = [own.name for own in site.data_centers.sites]
        return {
            MeterReading: [str(bus) for bus in site.grid.buses],
            WindSample: [buyer.id for buyer in site.buyers if buyer.has_turbine],
            SolarSample: [buyer.id for buyer in site.buyers if buyer.solar_kw],
            BatteryReport: [battery.id for battery in site.batteries],
            HeadReading: [""],
            Target: [""] if site.operator.trades else [],
            Bid: [trader.id for trader in site.traders],
            PoolReport: pools + [own.name for own in site.remote_sites],
            EventCall: retailers,
            TenantReading: [tenant.id for tenant in site.tenants],
            PriceQuote: [""],
            Contract: site.contract_kw,
        }

    @classmethod
    def of_field(cls, site: Site) -> "Topics":
        return cls(site, cls._set_points(site))

    @property
    def addresses(self) -> dict[str, set[str]]:
        return {kind: addresses for kind, (_, addresses) in self._accepts.items()}

    @property
    def subscriptions(self) -> list[str]:
        topics = []
        for kind, addresses in self.addresses.items():
            if kind in ("solar", "battery", "target") and not addresses:
                continue
            ends = sorted(addresses) if addresses == {""} or (kind == "meter" and not self._wildcards) else ["+"]
            topics += [f"{self._prefix}{kind}/{end}".removesuffix("/") for end in ends]
        return topics

    def accepts(self, topic: str) -> bool:
        return topic in self._routes

    def encode(self, packet: Packet[Message]) -> tuple[str, str]:
        topic = f"{self._prefix}{packet.body.kind}/{packet.address}".removesuffix("/")
        return topic, packet.body.__pydantic_serializer__.to_json(packet.body, exclude_unset=True).decode()

    def read(self, topic: str, payload: bytes, now_s: float, retained: bool = False) -> list[Packet[Message]]:
        """All that a message says. Raises Rejected."""
        return [self.decode(topic, payload, now_s, retained)]

    def _check_size(self, payload: bytes) -> None:
        if len(payload) > self.max_bytes:
            raise Rejected("too_large", f"{len(payload)} bytes; the limit is {self.max_bytes}")

    def decode(self, topic: str, payload: bytes, now_s: float, retained: bool = False) -> Packet[Message]:
        if (route := self._routes.get(topic)) is None:
            kind, _, address = topic.removeprefix(self._prefix).partition("/")
            raise Rejected("unknown_participant", f"the site has no {kind} '{address[:64]}'")
        model, address, most_kw = route
        self._check_size(payload)
        body: Any = validated(model, payload)
        if body.ts is not None and body.ts > now_s + self.max_lead_s:
            raise Rejected("from_the_future", f"ts is {body.ts - now_s:.0f} s ahead of this machine's clock")
        if most_kw < math.inf:
            if abs(body.p_kw or 0.0) > most_kw or (model is MeterReading and abs(body.q_kvar or 0.0) > most_kw):
                raise Rejected("implausible", f"it is over {most_kw:,.0f} kW or kvar")
        elif model is Bid and body.price_per_mwh and (body.price_per_mwh < 0) != (address in self._buyers):
            raise Rejected("wrong_side", "a buyer's price_per_mwh is negative, and a pool's is positive")
        elif model in (Contract, EventCall) and body.span(now_s, self._period_s)[1] <= now_s:
            raise Rejected("too_late", f"the {model.kind}'s time has passed")
        if retained and self._may_be_old(body, address, measured=most_kw < math.inf):
            raise Rejected("old_retained", "it is retained and has no ts, so it may be of any age")
        return Packet(address, body)

    def _may_be_old(self, body: Message, address: str, measured: bool) -> bool:
        """A retained message of unknown age counts only from a device that publishes on change."""
        undated = body.ts is None and getattr(body, "start", None) is None
        ages = isinstance(body, Bid | Quotation) or (
            measured and self._site.staleness.of(f"{body.kind}/{address}") < math.inf
        )
        return (undated and ages) or isinstance(body, Tick | Ack)
