"""How soon a message is answered, and how many are taken, beside plain MQTT clients."""

import asyncio
import json
import time
from collections.abc import Iterator
from contextlib import closing, nullcontext
from multiprocessing.connection import Connection

import numpy as np

from ...daemon.books.ledger import Ledger
from ...grid.feeder import Bus
from ...protocols import Site, load_site
from ...protocols.clock import Clock
from ...protocols.mqtt.broker import Broker
from ...protocols.mqtt.link import run_loop
from ...simulators.broker import usual_broker
from .raw_client import RawClient
from .rig import answer, bare_timer, child, client, daemon, echo, gusts
from .rows import Row, Setting

_WIND, _ORDER = "gridtick/ieee33/wind/wind2", "gridtick/ieee33/dispatch/wind2"
_SHARES = (1.0, 0.8, 0.65, 0.55, 0.45, 0.35, 0.25, 0.1)  # Of the peer's rate, tried in turn.


async def _round_trips(broker: Broker, count: int) -> np.ndarray:
    """In ms, for the daemon and the echo in turn. Each asks at a random instant for a change that takes one step."""
    random = np.random.default_rng(0)
    trips = np.zeros((count + 20, 2))
    async with client(broker, _ORDER, "echo/out") as turbine, asyncio.timeout(60 + count):
        for number, column in np.ndindex(trips.shape):
            time.sleep(random.uniform(0.01, 0.02))
            kw = round(90 + 3 * (number % 2) + random.uniform(0, 1), 3)
            began = time.perf_counter()
            await turbine.publish("echo/in" if column else _WIND, f'{{"p_kw": {kw}}}')
            async for reply in turbine.messages:
                if (reply.topic.value == "echo/out") == column and abs(
                    json.loads(reply.payload)["covered_kw"] + kw - 100
                ) < 1e-4:
                    break
            trips[number, column] = (time.perf_counter() - began) * 1000
    return trips[20:]


def latency(setting: Setting) -> Iterator[Row]:
    ledger = str(setting.folder / "ledger.sqlite")
    with usual_broker() as (broker, name), child(daemon, load_site(), broker, ledger, Clock()), child(echo, broker):
        for work, busy in (("Wind to dispatch, p99", False), ("The same, other wind in every cycle", True)):
            with child(gusts, broker, "gridtick/ieee33/wind/wind4") if busy else nullcontext():
                trips = run_loop(_round_trips(broker, setting.size(2000, 20)))
            (ours, theirs) = np.percentile(trips, 99, axis=0).tolist()
            medians = np.median(trips, axis=0).tolist()
            details = {"median_ms": medians[0], "echo_median_ms": medians[1], "broker": name}
            yield Row(work, ours, "an echo", theirs, "ms", "10 ms more", ours <= theirs + 10, details)


async def _subscriber(pipe: Connection, broker: Broker) -> None:
    times: list[float] = []
    async with client(broker, "bare/#") as subscriber:
        answering = asyncio.create_task(answer(pipe, lambda: (len(times), times and times[-1] - times[0])))
        async for message in subscriber.messages:
            json.loads(message.payload)
            times.append(time.perf_counter())
        answering.cancel()


def _publish(broker: Broker, prefix: str, site: Site, count: int, per_s: float) -> set[tuple[Bus, int]]:
    """Meters in turn. Returns each bus and second that had a reading."""
    buses = site.grid.buses
    topics = [f"{prefix}/meter/{bus}" for bus in buses]
    kw = np.subtract(site.grid.load_kw, site.grid.generation_kw).tolist()
    seconds = set()
    with closing(RawClient(broker)) as meters:
        began = time.monotonic()
        sent = 0
        while sent < count:
            due = min(count, sent + 5000, int((time.monotonic() - began) * per_s) + 1)
            now_s = round(time.time(), 6)
            messages = []
            for number in range(sent, due):
                at = number % len(buses)
                payload = f'{{"ts": {now_s}, "p_kw": {kw[at] + number % 97 / 100:.2f}, "q_kvar": 1.5}}'
                messages.append((topics[at], payload))
                seconds.add((buses[at], int(now_s)))
            meters.publish(messages)
            sent = due
            time.sleep(0.002)
        meters.wait_until_read()
    return seconds


def meter_rate(setting: Setting) -> Iterator[Row]:
    """On 294 buses. The highest rate counts at which every message is taken, and every billed meter has a reading
    stored in each second in which it sent one."""
    buyers = [{"id": f"b{bus}", "bus": bus, "load_kw": 5.0, "turbine_radius_m": 2} for bus in (20, 120, 220)]
    feeder = {"network": "kerber_vorstadtnetz_kabel_1"}
    pools = [{"id": "dc", "bus": 2, "servers": 200}]
    site = Site.model_validate({"name": "meters", "feeder": feeder, "buyers": buyers, "pools": pools})
    ledger = str(setting.folder / "ledger.sqlite")
    seconds = setting.size(30, 1)
    passed = 0.0
    details = {}
    with usual_broker() as (broker, name):
        with child(_subscriber, broker) as bare:
            _publish(broker, "bare/meters", site, count := setting.size(300_000, 10_000), 1e9)
            before = -1
            (heard, took_s) = bare.ask()
            while before < heard < count:
                time.sleep(1)
                before = heard
                (heard, took_s) = bare.ask()
        with child(daemon, site, broker, ledger, Clock()) as service, child(bare_timer) as timer:
            for rate in (share * heard / took_s for share in _SHARES):
                earlier = service.ask()
                began_s = time.time()
                timer.ask()
                seconds_sent = _publish(broker, "gridtick/meters", site, count := int(rate * seconds), rate)
                time.sleep(0.25)  # One that is further behind than this is not keeping up.
                ours = service.ask()
                theirs = timer.ask()
                ended_s = time.time()
                while service.ask().messages:
                    time.sleep(0.5)
                time.sleep(1)
                with closing(Ledger(ledger, reader=True)) as books, books.pages(site.name, write=False) as pages:
                    readings = pages.readings([f"meter/{buyer.bus}" for buyer in site.buyers], began_s, ended_s)
                lost = count - ours.messages + ours.dropped - earlier.dropped
                stored = {(reading.source, int(reading.ts)) for reading in readings}
                billed = [(f"meter/{bus}", second) for bus, second in seconds_sent if str(bus) in site.billed_meters]
                lost += len(set(billed) - stored)
                details = {"sent": count, "lost_or_behind": lost, "late_percent": ours.late_percent}
                details |= {"timer_late_percent": theirs.late_percent, "broker": name}
                if not lost and ours.late_percent <= theirs.late_percent + 0.1:
                    passed = rate
                    break
    bare_rate = heard / took_s
    yield Row(
        "Meter messages", passed, "bare aiomqtt", bare_rate, "a second", "0.5 or more", passed >= bare_rate / 2, details
    )
