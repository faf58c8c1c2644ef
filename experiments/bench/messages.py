"""How soon a message is answered, and how many are taken, beside plain MQTT clients."""

import asyncio
import json
import socket
import time
from collections.abc import Iterator
from contextlib import closing, nullcontext
from multiprocessing.connection import Connection

import numpy as np

from ...daemon.books.ledger import Ledger
from ...protocols import Site, load_site
from ...protocols.clock import Clock
from ...protocols.mqtt.broker import Broker
from ...protocols.mqtt.link import run_loop
from ...simulators.broker import usual_broker
from .rig import answer, bare_timer, child, client, daemon, gusts
from .rows import Row, Setting

_WIND, _ORDER = "gridtick/ieee33/wind/wind2", "gridtick/ieee33/dispatch/wind2"
_SHARES = (1.0, 0.8, 0.65, 0.55, 0.45, 0.35, 0.25, 0.1)  # Of the peer's rate, tried in turn.


async def _echo(pipe: Connection, broker: Broker) -> None:
    async with client(broker, "echo/in") as echo:
        answering = asyncio.create_task(answer(pipe, lambda: None))
        async for message in echo.messages:
            await echo.publish("echo/out", f'{{"covered_kw": {100 - json.loads(message.payload)["p_kw"]}}}')
        answering.cancel()


async def _round_trips(broker: Broker, count: int) -> np.ndarray:
    """In ms, for the daemon and the echo in turn. Each asks at a random instant for a change that takes one step."""
    random, trips = np.random.default_rng(0), np.zeros((count + 20, 2))
    async with client(broker, _ORDER, "echo/out") as turbine, asyncio.timeout(60 + count):
        for number, column in np.ndindex(trips.shape):
            time.sleep(random.uniform(0.01, 0.02))
            kw, began = round(90 + 3 * (number % 2) + random.uniform(0, 1), 3), time.perf_counter()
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
    with usual_broker() as (broker, name), child(daemon, load_site(), broker, ledger, Clock()), child(_echo, broker):
        for work, busy in (("Wind to dispatch, p99", False), ("The same, other wind in every cycle", True)):
            with child(gusts, broker, "gridtick/ieee33/wind/wind4") if busy else nullcontext():
                trips = run_loop(_round_trips(broker, setting.size(2000, 20)))
            (ours, theirs), medians = np.percentile(trips, 99, axis=0).tolist(), np.median(trips, axis=0).tolist()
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


def _publish(broker: Broker, prefix: str, site: Site, count: int, per_s: float) -> int:
    """Meters in turn, at QoS 0, and how many were for the ledger. A client library would be the slowest part, so the
    bytes are written here."""

    def packet(kind: int, body: bytes) -> bytes:
        return bytes([kind, len(body)]) + body  # A length under 128 is one byte.

    def text(words: str) -> bytes:
        return len(words).to_bytes(2) + words.encode()

    buses, billed = site.grid.buses, {buyer.bus for buyer in site.buyers}
    topics, kw = (
        [text(f"{prefix}/meter/{bus}") for bus in buses],
        np.subtract(site.grid.load_kw, site.grid.generation_kw).tolist(),
    )
    with socket.create_connection((broker.host, broker.port)) as meters:
        meters.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        meters.sendall(packet(0x10, text("MQTT") + bytes([4, 2, 0, 0]) + text("")))
        meters.recv(4)
        began, sent = time.monotonic(), 0
        while sent < count:
            due, now_s = min(count, sent + 5000, int((time.monotonic() - began) * per_s) + 1), time.time()
            readings = ((n % len(buses), n % 97 / 100) for n in range(sent, due))
            payloads = (
                topics[at] + b'{"ts": %.6f, "p_kw": %.2f, "q_kvar": 1.5}' % (now_s, kw[at] + more)
                for at, more in readings
            )
            meters.sendall(b"".join(packet(0x30, payload) for payload in payloads))
            sent = due
            time.sleep(0.002)
        meters.sendall(packet(0xC0, b""))  # The answer to a ping shows that the broker has read it all.
        meters.recv(2)
    return sum(buses[n % len(buses)] in billed for n in range(count))


def meter_rate(setting: Setting) -> Iterator[Row]:
    """On 294 buses, as each topic may send 200 messages a second. The highest rate that passes counts."""
    buyers = [{"id": f"b{bus}", "bus": bus, "load_kw": 5.0, "turbine_radius_m": 2} for bus in (20, 120, 220)]
    feeder, pools = {"network": "kerber_vorstadtnetz_kabel_1"}, [{"id": "dc", "bus": 2, "servers": 200}]
    site = Site.model_validate({"name": "meters", "feeder": feeder, "buyers": buyers, "pools": pools})
    ledger, seconds, passed, details = str(setting.folder / "ledger.sqlite"), setting.size(30, 1), 0.0, {}
    with usual_broker() as (broker, name):
        with child(_subscriber, broker) as bare:
            _publish(broker, "bare/meters", site, count := setting.size(300_000, 10_000), 1e9)
            before, (heard, took_s) = -1, bare.ask()
            while before < heard < count:
                time.sleep(1)
                before, (heard, took_s) = heard, bare.ask()
        with child(daemon, site, broker, ledger, Clock()) as service, child(bare_timer) as timer:
            for rate in (share * heard / took_s for share in _SHARES):
                earlier, began_s = service.ask(), time.time()
                timer.ask()
                billed = _publish(broker, "gridtick/meters", site, count := int(rate * seconds), rate)
                time.sleep(0.25)  # One that is further behind than this is not keeping up.
                ours, theirs, ended_s = service.ask(), timer.ask(), time.time()
                while service.ask().messages:
                    time.sleep(0.5)
                time.sleep(1)
                with closing(Ledger(ledger, reader=True)) as books, books.pages(site.name, write=False) as pages:
                    readings = pages.readings([f"meter/{buyer.bus}" for buyer in site.buyers], began_s, ended_s)
                lost = count - ours.messages + ours.dropped - earlier.dropped
                lost += billed - sum(began_s <= reading.ts <= ended_s for reading in readings)
                details = {"sent": count, "lost_or_behind": lost, "late_percent": ours.late_percent}
                details |= {"timer_late_percent": theirs.late_percent, "broker": name}
                if not lost and ours.late_percent <= theirs.late_percent + 0.1:
                    passed = rate
                    break
    bare_rate = heard / took_s
    yield Row(
        "Meter messages", passed, "bare aiomqtt", bare_rate, "a second", "0.5 or more", passed >= bare_rate / 2, details
    )
