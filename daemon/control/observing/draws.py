"""What the observer keeps of each thing that draws power: a load with generation behind it, or a metered device."""

import math
from dataclasses import dataclass, field

from .history import History


@dataclass(eq=False)
class Prosumer:
    """A load, known only from its bus's meter, with turbines or panels that report by topic in `sources`."""

    unit: int
    nominal_kw: float
    exports: bool
    sources: dict[str, History]
    curtailed: History = field(default_factory=History)

    def generation_kw(self, ts: float) -> float | None:
        """Before curtailment. None if no source is known."""
        total_kw = None
        for history in self.sources.values():
            if (kw := history.at(ts)) is not None:
                total_kw = kw if total_kw is None else total_kw + kw
        return total_kw

    @property
    def latest_generation_kw(self) -> float | None:
        return self.generation_kw(math.inf)

    def is_known(self, ts: float) -> bool:
        return all(history.at(ts) is not None for history in self.sources.values())


@dataclass(eq=False)
class Device:
    """Something that reports its own draw on `topic`. If the market moves it, it is `dispatched`."""

    unit: int
    nominal_kw: float
    topic: str | None
    dispatched: bool
    history: History = field(default_factory=History)

    def kw_at(self, ts: float) -> float:
        kw = self.history.at(ts)
        return self.nominal_kw if kw is None else kw


def load_factor(net_kw: float, prosumers: list[Prosumer], generation_kw: list[float]) -> float:
    """The one factor on their nominal loads at which they draw `net_kw` together.

    Those that export always count. The others start to draw one by one as the factor grows, and assuming that too few
    do overstates it, so the least result is the right one.
    """
    if len(prosumers) == 1:
        return (net_kw + generation_kw[0]) / prosumers[0].nominal_kw
    pairs = sorted(
        zip(prosumers, generation_kw, strict=True), key=lambda pair: (not pair[0].exports, pair[1] / pair[0].nominal_kw)
    )
    exporters = sum(prosumer.exports for prosumer in prosumers)
    factors = []
    generated_kw = 0.0
    load_kw = 0.0
    for count, (prosumer, kw) in enumerate(pairs, start=1):
        generated_kw += kw
        load_kw += prosumer.nominal_kw
        if count >= exporters:
            factors.append((net_kw + generated_kw) / load_kw)
    return min(factors)
