"""What the books keep of a site file, so that a later one does not change the past."""

from dataclasses import dataclass, field
from typing import Self

from ....protocols import Site
from ....protocols.site.participants import Unit
from ....settlement import Prices, Rule


def source_of(unit: Unit) -> str:
    """The topic that measures it. A colocation has none."""
    return f"meter/{unit.bus}" if unit.kind == "buyer" else f"{unit.kind}/{unit.id}"


@dataclass(frozen=True)
class Layout:
    """Who is behind which meter."""

    units: tuple[Unit, ...]
    background_kw: dict[str, float]  # At each bus that has a buyer, by the bus as text.
    max_gap_s: float
    sources: dict[str, float]  # The topics that are read, and the most kW that each register can count.
    exporters: tuple[str, ...] = ()  # The buyers that may read negative.
    response_s: dict[str, float] = field(default_factory=dict)  # Of the pools and batteries that lag.

    @classmethod
    def of(cls, site: Site) -> Self:
        topics = [source_of(unit) for unit in site.units if unit.kind != "colocation"]
        return cls(
            units=site.units,
            background_kw={str(buyer.bus): site.background_kw[site.grid.index[buyer.bus]] for buyer in site.buyers},
            max_gap_s=site.settlement.max_reading_gap_s,
            sources={topic: float(site.most_kw[topic]) for topic in topics},
            exporters=tuple(buyer.id for buyer in site.buyers if buyer.export),
            response_s={one.id: one.response_s for one in (*site.pools, *site.batteries) if one.response_s},
        )


@dataclass(frozen=True)
class Setup:
    """All of a site file that a bill depends on. Each stored slice names the one that held in its time."""

    layout: Layout
    currency: str
    prices: Prices
    rule: Rule

    @classmethod
    def of(cls, site: Site) -> Self:
        return cls(Layout.of(site), site.currency, site.prices.fixed, site.settlement.rule)

    def bills_like(self, other: "Setup") -> bool:
        """Whether one period can hold stretches of both."""
        return (self.currency, self.prices, self.rule) == (other.currency, other.prices, other.rule)
