"""Large feeders: the minute's power flow and the live daemon on OpenDSS, and how a pandapower network scales."""

import asyncio
import json
import multiprocessing
import pickle
import time
import tracemalloc
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np

from ...daemon import Controller
from ...daemon.control.flows import FlowSolver, grid_state
from ...grid.feeder import Bus
from ...grid.opendss import Circuit, OpenDssFeeder
from ...grid.opendss.solver import NUDGE_TOLERANCE_PU
from ...market import Auction, Clearing
from ...protocols import Site, load_site
from ...protocols.clock import Clock
from ...protocols.mqtt.broker import Broker
from ...protocols.site.feeder import FeederSection
from ...simulators.broker import usual_broker
from .rig import Measured, answer, child, client, daemon, gusts
from .rows import Row, Setting

_PARTICIPANTS = 50
_LATERAL_BUSES = 50


def opendss(setting: Setting, master: Path | None = None) -> Iterator[Row]:
    """On the user's script, or else on a made-up one with as many buses as the IEEE 8500-node feeder."""
    master = master or write_script(setting.folder / "Master.dss", setting.size(4876, 250))
    feeder = FeederSection(network=str(master)).build()
    medium = [
        bus for bus, node in zip(feeder.buses, feeder.nodes, strict=True) if node.voltage_kv > 1 and not node.head
    ]
    site = crowded_site(master, medium)
    size = {"feeder": master.name, "buses": feeder.bus_count, "places": len(site.grid.places)}

    minute_s = _least_time(_minutes(site), setting.size(3, 1))
    nudged_s = _nudged_solve_s(site, NUDGE_TOLERANCE_PU)
    details = size | {
        "nudged_solves": minute_s / nudged_s,
        "at_default_tolerance": minute_s / _nudged_solve_s(site, 1e-4),
    }
    met = minute_s <= 150 * nudged_s
    yield Row("A minute's power flow", minute_s * 1000, "a nudged solve", nudged_s * 1000, "ms", "150", met, details)

    seconds = setting.size(180, 3)
    ours, ours_mb = _live(site, setting.folder / "large.sqlite", seconds)
    theirs, theirs_mb = _live(load_site(), setting.folder / "small.sqlite", seconds)
    details = {"p99_ms": ours.ms(99), "ieee33_p99_ms": theirs.ms(99), "power_flows": ours.flows, "read": ours.messages}
    met = ours.late_percent <= theirs.late_percent + 0.1
    yield Row("Late cycles", ours.late_percent, "ieee33", theirs.late_percent, "%", "0.1 point more", met, details)
    if ours_mb:
        yield Row("The daemon's memory", ours_mb, "ieee33", theirs_mb, "MB", "1,000 MB", ours_mb < 1000)


def scaling(setting: Setting) -> Iterator[Row]:
    """Loading the file and the first minute, and each later minute. Memory is the peak of Python's and NumPy's."""
    buses = setting.size(10_000, 2500)
    large, small = (_measure(write_network(setting.folder / f"{n}.json", n), n) for n in (buses, buses // 10))
    for (work, unit), ours in large.items():
        theirs = small[work, unit]
        yield Row(f"{work}, {buses:,} buses", ours, f"{buses // 10:,} buses", theirs, unit, "15", ours <= 15 * theirs)


def crowded_site(network: Path, buses: Sequence[Bus]) -> Site:
    """Buyers and pools by turns, at buses picked at random."""
    picked = [buses[index] for index in np.random.default_rng(0).permutation(len(buses))[:_PARTICIPANTS]]
    buyers = [{"id": f"b{n}", "bus": bus, "load_kw": 25.0, "turbine_radius_m": 6} for n, bus in enumerate(picked[::2])]
    pools = [{"id": f"p{n}", "bus": bus, "servers": 100} for n, bus in enumerate(picked[1::2])]
    return Site.model_validate({"name": "large", "feeder": {"network": str(network)}, "buyers": buyers, "pools": pools})


def _feeding(bus: int) -> int:
    """Laterals hang from a trunk. Buses count from 0, the head."""
    return bus - 1 if bus % _LATERAL_BUSES else bus - _LATERAL_BUSES


def write_script(path: Path, buses: int) -> Path:
    lines = ["New Circuit.large bus1=n0 basekv=12.47 pu=1.04"]
    for bus in range(1, buses):
        lines.append(
            f"New Line.l{bus} bus1=n{_feeding(bus)} bus2=n{bus} r1=0.2 x1=0.3 length={200 / buses} normamps=600"
        )
        lines.append(f"New Load.l{bus} bus1=n{bus}.{bus % 3 + 1} phases=1 kv=7.2 kw={6000 / buses} pf=0.95")
    path.write_text("\n".join([*lines, "Set VoltageBases=[12.47]", "CalcVoltageBases"]))
    return path


def write_network(path: Path, buses: int) -> Path:
    import pandapower

    pp: Any = pandapower
    net = pp.create_empty_network(add_stdtypes=False)
    fed = range(1, buses)
    pp.create_buses(net, buses, 20.0)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, [_feeding(bus) for bus in fed], list(fed), 1200 / buses, 0.2, 0.3, 10.0, 0.25)
    pp.create_loads(net, list(fed), 6 / buses, 2 / buses)
    pp.to_json(net, str(path))
    return path


def _minutes(site: Site) -> Callable[[], None]:
    """Each call is a new minute: every load has moved. It includes the message, with a limit priced if there is one."""
    solver = FlowSolver(site.grid)
    random = np.random.default_rng(0)
    request = Controller(site, 0.0).flow_request(0.0)

    def minute() -> None:
        more_kw = 0.02 * random.standard_normal(len(request.kvar)) * site.grid.load_kw
        reference_kw = request.reference_kw + more_kw
        reference_kw[list(site.grid.places[::2])] -= 10.0
        result = solver.solve(replace(request, metered_kw=request.metered_kw + more_kw, reference_kw=reference_kw))
        limit_prices = np.zeros(len(result.network.room))
        limit_prices[:1] = 1.0
        clearing = Clearing(np.zeros(0), np.zeros(0), 200.0, limit_prices)
        grid_state(site.grid, result, Auction(result.network, [], []), clearing).model_dump_json()
        pickle.loads(pickle.dumps(result))

    return minute


def _nudged_solve_s(site: Site, tolerance_pu: float) -> float:
    """The mean over the places, of moving 10 kW there, solving, and reading the voltages."""
    feeder = site.grid
    assert isinstance(feeder, OpenDssFeeder)
    circuit = Circuit(feeder)
    places = feeder.places
    load_kva = Controller(site, 0.0).flow_request(0.0).metered_kw + 1j * np.array(feeder.load_kvar)
    circuit.solve(load_kva, controls=True)
    began = time.process_time()
    for place in places:
        circuit.solve(load_kva + 10.0 * (np.arange(len(load_kva)) == place), False, tolerance_pu)
    return (time.process_time() - began) / len(places)


def _least_time(work: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    return min(times)


def _measure(network: Path, buses: int) -> dict[tuple[str, str], float]:
    make_site = partial(crowded_site, network, range(2, buses + 1))

    def start() -> None:
        _minutes(make_site())()

    start_s = _least_time(start, 2)
    tracemalloc.start()
    start()
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    minute_s = _least_time(_minutes(make_site()), 3)
    return {("Start", "s"): start_s, ("A minute", "ms"): minute_s * 1000, ("Memory", "MB"): peak_bytes / 1e6}


async def _meters(pipe: Connection, site: Site, broker: Broker) -> None:
    """Every bus once a minute, one after another."""
    load_kw = Controller(site, 0.0).flow_request(0.0).metered_kw
    random = np.random.default_rng(0)
    async with client(broker) as meters:
        answering = asyncio.create_task(answer(pipe, lambda: None))
        while not answering.done():
            for bus, kw in zip(site.grid.buses, load_kw * random.uniform(0.98, 1.02, len(load_kw)), strict=True):
                await meters.publish(f"gridtick/{site.name}/meter/{bus}", json.dumps({"p_kw": kw}))
                await asyncio.sleep(60 / len(load_kw))


def _live(site: Site, ledger: Path, seconds: float) -> tuple[Measured, float | None]:
    with usual_broker() as (broker, _):
        others = multiprocessing.active_children()
        with child(daemon, site, broker, str(ledger), Clock()) as service:
            (process,) = set(multiprocessing.active_children()) - set(others)
            with child(gusts, broker, f"gridtick/{site.name}/wind/{site.buyers[0].id}"), child(_meters, site, broker):
                service.ask()
                time.sleep(seconds)
                return service.ask(), _memory_mb(process.pid) if Path("/proc/self/smaps_rollup").exists() else None


def _memory_mb(pid: int | str | None) -> float:
    """The proportional set size of a process and all below it, as Linux gives it."""
    folder = Path(f"/proc/{pid}")
    own_kb = (folder / "smaps_rollup").read_text().partition("\nPss:")[2].split()[0]
    children = [child for listed in folder.glob("task/*/children") for child in listed.read_text().split()]
    return int(own_kb) * 1024 / 1e6 + sum(map(_memory_mb, children))
