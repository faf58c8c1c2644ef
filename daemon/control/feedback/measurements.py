"""The feeder's own measurements, the head meter and the voltages, set against the participants' moves."""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ....protocols import Site
from ..flows import FlowResult
from ..observing.observer import Observer
from .head import HeadEstimate
from .margins import Margins

_SURVEY_S = 1.0


class Mover(Protocol):
    """A participant that the market moves. `bus` is an index."""

    bus: int

    def moved_kw(self, times_s: Sequence[float]) -> list[float]: ...

    @property
    def is_tracked(self) -> bool: ...


class Measurements:
    """`untraded_kw` is head power with no market, as of the last `advance`."""

    def __init__(self, site: Site, observer: Observer, movers: Sequence[Mover]) -> None:
        self._observer, self._movers = observer, movers
        self._unit_bus = np.array([site.grid.index[unit.bus] for unit in site.units])
        self._buses = np.unique([site.grid.index[trader.bus] for trader in site.traders]).astype(int)
        self._place = self._buses.searchsorted([mover.bus for mover in movers])
        self._nominal_kw = sum(site.grid.load_kw)
        self.head = HeadEstimate(site.staleness.head_s or math.inf)
        self.margins = Margins(site.grid, self._buses, site.staleness.of)
        self.untraded_kw = 0.0
        self._flow: FlowResult | None = None
        self._factors = [1.0] * len(movers)
        self._surveyed_s = -math.inf

    @property
    def has_flow(self) -> bool:
        return self._flow is not None

    @property
    def suspect(self) -> dict[str, str]:
        fault = self.head.check.fault
        return self.margins.suspect | ({"head": fault} if fault and not self.head.is_stale else {})

    def receive_flow(self, flow: FlowResult, head_per_kw: np.ndarray, now_s: float) -> None:
        """`head_per_kw`, by bus, is what the market takes a move to be worth at the head."""
        before = (self._model_kw(), self._moves_kw([now_s])[0]) if self._flow and self.head.is_heard else None
        self._flow = flow
        self._surveyed_s = -math.inf
        self._factors = [head_per_kw.item(mover.bus) for mover in self._movers]
        self._per_bus_kw = head_per_kw
        self._per_unit_kw: list[float] = head_per_kw[self._unit_bus].tolist()
        self._no_load_kw = flow.metered.head_kw - float(head_per_kw @ flow.request.metered_kw)
        self.margins.receive_flow(flow)
        if before:
            self.head.rebase(self._model_kw() - before[0], self._moves_kw([now_s])[0] - before[1])

    def advance(self, now_s: float) -> None:
        if self._flow is None:
            return
        model_kw = self._model_kw()
        if self.head.has_news and now_s - self._surveyed_s >= _SURVEY_S:
            self._surveyed_s = now_s
            bus_kw = self._observer.bus_kw(self._observer.untraded_kw)
            self.head.check.survey(
                bus_kw, np.array(self._observer.is_metered), self._flow.metered.loss_kw, model_kw, self._nominal_kw
            )
        self.head.advance(now_s, model_kw, self._moves_kw, not self.head.has_news or self._all_are_tracked())
        self.untraded_kw = self.head.untraded_kw(model_kw)

    def untraded_margins(self, now_s: float) -> np.ndarray:
        return self.margins.untraded(now_s, self._observer.bus_kw(self._observer.untraded_kw), self._moves_by_bus)

    def for_flow(self, now_s: float) -> tuple[float | None, list[tuple[int, float]]]:
        """The head power and the voltages that are believed, for the state that the observer sees now."""
        if self._flow is None:
            return None, []
        if self.margins.has_news:
            self.untraded_margins(now_s)
        head_kw = None
        if self.head.is_trusted:
            moved_kw = np.dot(self._per_unit_kw, np.subtract(self._observer.untraded_kw, self._observer.draw_kw))
            head_kw = round(self.head.untraded_kw(self._model_kw()) - float(moved_kw), 3)
        return head_kw, self.margins.recent(now_s)

    def _model_kw(self) -> float:
        observer = self._observer
        units_kw = 0.0
        for unit, kw in enumerate(observer.untraded_kw):
            units_kw += self._per_unit_kw[unit] * kw
        return self._no_load_kw + units_kw + float(self._per_bus_kw.dot(observer.background_kw))

    def _all_are_tracked(self) -> bool:
        return all(mover.is_tracked for mover in self._movers)

    def _moves_kw(self, times_s: Sequence[float]) -> list[float]:
        totals_kw = [0.0] * len(times_s)
        for number, mover in enumerate(self._movers):
            factor = self._factors[number]
            for time, kw in enumerate(mover.moved_kw(times_s)):
                totals_kw[time] += factor * kw
        return totals_kw

    def _moves_by_bus(self, ts: float) -> np.ndarray:
        return np.bincount(self._place, [mover.moved_kw([ts])[0] for mover in self._movers], len(self._buses))
