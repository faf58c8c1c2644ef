"""The daemon's figures in Prometheus' format. One that is unknown or old is left out, never given as 0."""

from collections.abc import Iterator
from itertools import accumulate

from prometheus_client import Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector

from .watch import Watch

_HISTOGRAMS = {
    "lateness": ("cycle_lateness", "How long after its time each 10 ms tick began."),
    "clearing": ("clearing", "The work of each cycle that cleared new bids, up to its encoded dispatch."),
    "response": ("input_to_dispatch", "From an input's arrival to the dispatch of the cycle that it changed."),
}


class Exposition(Collector):
    def __init__(self, watch: Watch, unsettled: int | None) -> None:
        self._watch = watch
        self._unsettled = unsettled

    def text(self) -> bytes:
        return generate_latest(self)

    def collect(self) -> Iterator[Metric]:
        watch = self._watch
        status = self._watch.status
        metrics = self._watch.metrics
        yield from self._gauge("up", "Whether the daemon has been heard within 3 s.", watch.alive)
        yield from self._gauge("unsettled_periods", "Periods that have ended and are not settled.", self._unsettled)
        if not (watch.alive and status):
            return
        shed_kw = sum(order.reduction_kw or 0.0 for order in watch.dispatch.values())
        yield from self._gauge("ready", "Whether its state is online.", status.state == "online")
        yield from self._gauge("power_flow_age_seconds", "Site time since the last power flow.", watch.flow_age_s)
        yield from self._gauge("traded_kw", "What the pools are dispatched to shed.", shed_kw)
        yield from self._gauge("head_kw", "Head power in the last power flow.", watch.grid and watch.grid.head_kw)
        yield from self._gauge("stale_inputs", "Inputs past their staleness limit.", len(status.stale))
        yield from self._gauge("losing_inputs", "Topics that are losing input now.", len(status.losing))
        yield from self._gauge("suspect_inputs", "Inputs that are set aside or doubted.", len(status.suspect))
        yield from self._gauge("not_following", "Sellers that ignore dispatch.", len(status.not_following))
        yield from self._gauge("unmet", "Whether a target or a held limit is not met.", status.unmet is not None)
        yield self._counter("dropped_messages", "Messages dropped.", "reason", status.dropped)
        yield self._counter("merged_samples", "Samples merged into others.", "topic", status.merged)
        for key, (name, about) in _HISTOGRAMS.items():
            if metrics:
                family = HistogramMetricFamily(f"gridtick_{name}_seconds", about, labels=["site"])
                own = getattr(metrics, key)
                buckets = zip([*map(str, metrics.bounds_s), "+Inf"], accumulate(own.counts), strict=False)
                family.add_metric([watch.site.name], list(buckets), own.sum_s)
                yield family

    def _counter(self, name: str, about: str, label: str, counts: dict[str, int]) -> Metric:
        family = CounterMetricFamily(f"gridtick_{name}", about, labels=["site", label])
        for key, count in counts.items():
            family.add_metric([self._watch.site.name, key], count)
        return family

    def _gauge(self, name: str, about: str, value: float | None) -> Iterator[Metric]:
        if value is not None:
            family = GaugeMetricFamily(f"gridtick_{name}", about, labels=["site"])
            family.add_metric([self._watch.site.name], value)
            yield family
