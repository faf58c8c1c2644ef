"""What feedback and stepped bids add to a cycle. Each controller takes turns with the plainer one beside it."""

import gc
import time
from collections.abc import Callable, Iterator

import numpy as np

from ...daemon import Controller
from ...daemon.control.flows import FlowSolver
from ...protocols import Packet, Site, load_site
from ...protocols.clock import time_of
from ...protocols.messages import Bid, BidStep, Dispatch, HeadReading, Message, PoolReport, WindSample
from ...protocols.mqtt.topics import Topics
from .cycles import crowded_site
from .rows import Row, Setting

_START_S = 1_735_689_606.0
_CYCLES_A_ROUND = 50
_TARGET_KW = 6700.0
Inputs = Callable[["_Bench"], list[Packet[Message]]]


class _Bench:
    def __init__(self, site: Site, inputs: Inputs) -> None:
        self.site = site
        self.random = np.random.default_rng(0)
        self._inputs = inputs
        self.controller = Controller(site, _START_S)
        self._topics = Topics.of_daemon(site)
        self.flow = FlowSolver(site.grid).solve(self.controller.flow_request(_START_S))
        self.controller.receive_flow(self.flow, _START_S)
        self.orders: dict[str, Dispatch] = {}
        self.shed_kw = 0.0

    def cycle(self) -> float:
        """Its seconds, from new inputs to encoded dispatch."""
        controller = self.controller
        packets = self._inputs(self)
        now_s = time_of(controller.cycle)
        began = time.perf_counter()
        for packet in packets:
            controller.receive(packet, now_s)
        outputs = [output for output in controller.step(controller.cycle + 1) if isinstance(output, Packet)]
        for output in outputs:
            self._topics.encode(output)
        seconds = time.perf_counter() - began
        self.orders |= {address: body for address, body in outputs if isinstance(body, Dispatch)}
        return seconds


def _race(benches: list[_Bench], rounds: int) -> list[np.ndarray]:
    """Each one's times in ms. The first round is left out."""
    times: list[list[float]] = [[] for _ in benches]
    gc.freeze()  # As the service does.
    for _ in range(rounds + 1):
        for bench, own in zip(benches, times, strict=True):
            own += [bench.cycle() for _ in range(_CYCLES_A_ROUND)]
    return [1000 * np.array(own[_CYCLES_A_ROUND:]) for own in times]


def _wind(bench: _Bench) -> list[Packet[Message]]:
    return [Packet(buyer.id, WindSample(p_kw=bench.random.uniform(20, 24))) for buyer in bench.site.buyers]


def _wind_and_readings(bench: _Bench) -> list[Packet[Message]]:
    """Also a head meter and a pool with 2 s of lag, which each report ten times a second."""
    pool = bench.site.pools[0]
    order = bench.orders.get(pool.id)
    bench.shed_kw += (((order and order.reduction_kw) or 0.0) - bench.shed_kw) * time_of(1) / 2
    if bench.controller.cycle % 10:
        return _wind(bench)
    head_kw = bench.flow.metered.head_kw - 70 - 1.55 * bench.shed_kw + bench.random.normal()
    busy = pool.servers - bench.shed_kw / pool.model.kw_per_server
    report = PoolReport(busy_servers=busy, p_kw=pool.full_kw - bench.shed_kw)
    return [*_wind(bench), Packet("", HeadReading(p_kw=head_kw)), Packet(pool.id, report)]


def feedback(setting: Setting) -> Iterator[Row]:
    """With new wind at every turbine in every cycle."""
    plain = load_site()
    tables = plain.model_dump(exclude_unset=True)
    tables["operator"] = {"head": "follow", "target_kw": _TARGET_KW}
    tables["pools"][0]["response_s"] = 1.5
    operated = Site.model_validate(tables)
    benches = [_Bench(operated, _wind_and_readings), _Bench(operated, _wind), _Bench(plain, _wind)]
    closed, forward, no_operator = _race(benches, setting.size(100, 2))
    for peer, theirs in (("the operator feeding forward", forward), ("no operator", no_operator)):
        ours_ms, theirs_ms = float(np.median(closed)), float(np.median(theirs))
        details = {"mean_ms": float(closed.mean()), "peer_mean_ms": float(theirs.mean())}
        yield Row("Cycle with feedback", ours_ms, peer, theirs_ms, "ms", "1.2", ours_ms <= 1.2 * theirs_ms, details)


def _bids(steps: int) -> Inputs:
    """Every trader bids in the first cycle, and a hundred of them anew in each later one."""

    def inputs(bench: _Bench) -> list[Packet[Message]]:
        site, random = bench.site, bench.random
        packets: list[Packet[Message]] = []
        for trader in random.permutation(len(site.traders))[: 100 if bench.orders else None].tolist():
            prices = random.uniform(100, 400, steps)
            if trader < len(site.buyers):
                prices = -200 - prices
            quantities_kw = random.uniform(2, 20, steps) / steps
            pairs = zip(prices.tolist(), quantities_kw.tolist(), strict=True)
            parts = [BidStep(price_per_mwh=price, quantity_kw=kw) for price, kw in pairs]
            bid = Bid(steps=parts) if steps > 1 else Bid(**parts[0].model_dump())
            packets.append(Packet(site.traders[trader].id, bid))
        return packets

    return inputs


def stepped_bids(setting: Setting) -> Iterator[Row]:
    site = crowded_site(1000)
    times = _race([_Bench(site, _bids(3)), _Bench(site, _bids(1))], setting.size(30, 1))
    ours_ms, theirs_ms = (float(np.median(own)) for own in times)
    yield Row("Cycle, 1,000 bidders of 3 steps", ours_ms, "one step", theirs_ms, "ms", "2", ours_ms <= 2 * theirs_ms)
