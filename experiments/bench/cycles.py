"""One whole cycle of the real controller, from new bids to encoded dispatch, beside solvers of the same program."""

import gc
import time
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ...daemon import Controller
from ...daemon.control.flows import FlowSolver
from ...market import Auction
from ...protocols import Packet, Site, load_site
from ...protocols.clock import time_of
from ...protocols.messages import Bid
from ...protocols.mqtt.topics import Topics
from .peers import Book, Program, optimal_power_flow, pypsa_dispatch
from .rows import Row, Setting

_START_S = 1_735_689_606.0
_CYCLES_A_ROUND = 50

Peer = tuple[Callable[[Book], float | None] | None, float]  # A solver if there is one, and its solves a round.


class Market:
    """A controller whose traders bid at random, `changing` of them anew in each cycle."""

    def __init__(self, site: Site, changing: int, bought_kw: float, sold_kw: float) -> None:
        self._site, self._changing = site, changing
        self._random = np.random.default_rng(0)
        self._controller = Controller(site, _START_S)
        self._topics = Topics.of_daemon(site)
        flows = FlowSolver(site.grid).solve(self._controller.flow_request(_START_S))
        self._controller.receive_flow(flows, _START_S)
        self.program = Program(site, flows)
        self._most_kw = np.where(self.program.sign > 0, bought_kw, sold_kw)
        self.book = Book(*np.zeros((2, len(site.traders))))
        self._cycle(len(site.traders))

    def _cycle(self, changing: int) -> float:
        """Its seconds."""
        controller = self._controller
        sign = self.program.sign
        price, quantity = map(np.copy, self.book)
        chosen = self._random.permutation(len(sign))[:changing]
        price[chosen] = self._random.uniform(100, 400, changing) + 200 * (sign[chosen] > 0)
        quantity[chosen] = self._random.uniform(0.1, 1, changing) * self._most_kw[chosen]
        self.book = Book(price, quantity)
        now_s = time_of(controller.cycle)
        prices = (-sign * price).tolist()
        quantities = quantity.tolist()
        bids = [
            Packet(self._site.traders[n].id, Bid(price_per_mwh=prices[n], quantity_kw=quantities[n]))
            for n in chosen.tolist()
        ]
        began = time.perf_counter()
        for bid in bids:
            controller.receive(bid, now_s)
        for output in controller.step(controller.cycle + 1):
            if isinstance(output, Packet):
                self._topics.encode(output)
        return time.perf_counter() - began

    def clearing_alone(self) -> Callable[[Book], float]:
        """The part of our cycle that a solver also does, to run as one of the peers."""
        buses = [at + 1 for at in self.program.at]
        buys = (self.program.sign > 0).tolist()
        auction = Auction(self.program.flows.network, buses, buys)
        return lambda book: auction.clear(*book).energy_per_mwh

    def race(self, rounds: int, peers: dict[str, Peer]) -> tuple[np.ndarray, dict[str, float | None], dict[str, float]]:
        """Our times and each peer's median, in ms, and how the optima compare.

        We and the peers take turns, so that a change in the machine's speed falls on all.
        """
        ours, binding = [], []
        theirs = {name: [] for name in peers}
        worst = 0.0
        gc.freeze()  # As the service does.
        for number in range(rounds):
            books = []
            for _ in range(_CYCLES_A_ROUND):
                ours.append(self._cycle(self._changing))
                books.append(self.book)
            for name, (solve, per_round) in peers.items():
                turns = int((number + 1) * per_round) - int(number * per_round)
                for book in books[:turns]:
                    began = time.perf_counter()
                    if solve and solve(book) is not None:
                        theirs[name].append(time.perf_counter() - began)
            if not (clearing := self._controller.clearing):
                raise ArithmeticError(self._controller.solver_fault)
            welfare = float((self.program.sign * self.book.price) @ clearing.position_kw)
            best = self.program.linprog(self.book)
            worst = max(worst, abs(welfare - best) / max(best, 1.0))
            binding.append(np.count_nonzero(clearing.limit_prices))
        medians = {name: float(np.median(times)) * 1000 if times else None for name, times in theirs.items()}
        return (
            np.array(ours) * 1000,
            medians,
            {"welfare_differs_by": worst, "limits_binding": float(np.median(binding))},
        )


def _faster(work: str, ours: float, peer: str, theirs: float | None, times: int | None) -> Row:
    met = None if not (times and theirs) else ours * times <= theirs
    return Row(work, ours, peer, theirs, "ms", f"1/{times}" if times else "", met)


def built_in(setting: Setting) -> Iterator[Row]:
    site = load_site()
    market = Market(site, len(site.traders), bought_kw=100, sold_kw=1000)
    peers: dict[str, Peer] = {
        "linprog": (market.program.linprog, 10),
        "rundcopp": (optimal_power_flow(market.program, ac=False), 1),
        "runopp": (None if setting.quick else optimal_power_flow(market.program, ac=True), 0.1),
        "PyPSA": (None if setting.quick else pypsa_dispatch(market.program), 0.1),
    }
    ours, theirs, checks = market.race(setting.size(100, 2), peers)
    for peer, median in theirs.items():
        row = _faster(
            "Cycle, built-in site", float(np.median(ours)), peer, median, {"linprog": 30, "rundcopp": 200}.get(peer)
        )
        yield replace(row, details=checks | {"p99_ms": float(np.percentile(ours, 99))}) if peer == "linprog" else row


def crowded_site(bidders: int) -> Site:
    """pandapower's 179-bus Oberrhein network, with buyers and pools all over it, and some lines near their ratings."""
    feeder = {"network": "mv_oberrhein"}
    pool = {"id": "p", "bus": 104, "servers": 400}
    plain = Site.model_validate({"name": "crowd", "feeder": feeder, "pools": [pool]})
    buses = (
        np.random.default_rng(0)
        .choice([bus for bus in plain.grid.buses if bus not in plain.grid.heads], bidders)
        .tolist()
    )
    settings = {
        "name": "crowd",
        "feeder": feeder,
        "buyers": [
            {"id": f"b{n}", "bus": bus, "load_kw": 20.0, "turbine_radius_m": 5} for n, bus in enumerate(buses[::2])
        ],
        "pools": [
            {"id": f"p{n}", "bus": bus, "servers": 200, "idle_w": 0, "busy_w": 100, "pue": 1}
            for n, bus in enumerate(buses[1::2])
        ],
    }
    site = Site.model_validate(settings)
    amperes = abs(FlowSolver(site.grid).solve(Controller(site, _START_S).flow_request(_START_S)).reference.current_a)
    ratings = [
        {"from_bus": line.from_bus, "to_bus": line.to_bus, "max_a": now * 1.01 + 0.1}
        for line, now in list(zip(site.grid.lines, amperes.tolist(), strict=True))[::8]
    ]
    return Site.model_validate(settings | {"feeder": feeder | {"ratings": ratings}})


def thousand_bidders(setting: Setting) -> Iterator[Row]:
    market = Market(crowded_site(1000), 100, bought_kw=20, sold_kw=20)
    peers: dict[str, Peer] = {
        "alone": (market.clearing_alone(), _CYCLES_A_ROUND),
        "linprog": (market.program.linprog, 1),
    }
    ours, theirs, checks = market.race(setting.size(60, 1), peers)
    row = _faster("Cycle, 1,000 bidders", float(np.median(ours)), "linprog", theirs["linprog"], 100)
    yield replace(
        row, details=checks, met=bool(row.met and checks["welfare_differs_by"] < 1e-6), target="1/100, same optimum"
    )
    p99 = float(np.percentile(ours, 99))
    yield Row("Its p99", p99, "the cycle", 10.0, "ms", "under 0.25", p99 < 2.5)
    yield _faster("Its clearing alone", theirs["alone"] or 0.0, "linprog", theirs["linprog"], None)
