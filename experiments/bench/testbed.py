"""A testbed that sends eight signals as VILLASnode does, at a thousand samples a second and more.

One turbine's wind steps about ten times a second, at random instants, and every other signal is noisy. A step is
answered when a sample comes back with that buyer's new cover. The meters' true energy is summed here, and compared with
the statements of the period that the run ends.
"""

import asyncio
import json
import math
import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np

from ...daemon.service.service import Service
from ...daemon.service.workers import Workers
from ...protocols import Site
from ...protocols.clock import Clock
from ...protocols.messages import Message, Statement, Status
from ...protocols.mqtt.broker import Broker
from ...simulators.broker import usual_broker
from .raw_client import RawClient
from .rig import answer, child, client
from .rows import Row, Setting

_IN, _OUT = "villas/to-gridtick", "villas/from-gridtick"
_BUSES = {"a": 6, "b": 12, "c": 24}
_LOAD_KW = 200.0
_PERIOD_START_S = 1_735_693_200
_LEAD_IN_S = 2.0  # Before the period, for the positions to ramp up. The samples also go on for a second after it.
_HIGHER_RATES = (2000, 5000, 10_000, 20_000, 50_000)


def _site() -> Site:
    inputs = [f"wind/{name}/p_kw" for name in _BUSES] + [f"meter/{bus}/p_kw" for bus in _BUSES.values()]
    node = {
        "in_topic": _IN,
        "inputs": [*inputs, "pool/dc/p_kw", "meter/18/p_kw"],
        "out_topic": _OUT,
        "outputs": ["dispatch/a/covered_kw", "dispatch/dc/p_kw"],
    }
    buyers = [{"id": name, "bus": bus, "load_kw": _LOAD_KW, "turbine_radius_m": 20} for name, bus in _BUSES.items()]
    pools = [{"id": "dc", "bus": 19, "servers": 5000}]
    settings = {"name": "lab", "buyers": buyers, "pools": pools, "villas": [node]}
    return Site.model_validate(settings)


@dataclass(frozen=True)
class Played:
    """`answers_ms` has a time for each step, and NaN for one that was not answered before the next."""

    answers_ms: np.ndarray
    true_kwh: dict[str, float]
    billed_kwh: dict[str, float]
    states: set[str]
    status: Status

    @property
    def unanswered(self) -> int:
        return int(np.isnan(self.answers_ms).sum())

    @property
    def energy_error(self) -> float:
        """The worst buyer's, as a share."""
        return max(abs(self.billed_kwh.get(name, 0.0) / kwh - 1) for name, kwh in self.true_kwh.items())

    @property
    def holds(self) -> bool:
        lost = self.unanswered or self.status.dropped
        return not lost and self.states == {"online"} and self.energy_error <= 0.001


class _Plant:
    """Its samples are numbered from 0, which is `_LEAD_IN_S` before the period."""

    def __init__(self, per_s: int, seconds: float, step_every_s: float) -> None:
        random = np.random.default_rng(0)
        self.per_s = per_s
        self.count = round((_LEAD_IN_S + seconds + 1) * per_s)
        period = slice(round(_LEAD_IN_S * per_s), round((_LEAD_IN_S + seconds) * per_s))
        shortest_gap_s, longest_gap_s = 0.8 * step_every_s, 1.2 * step_every_s
        gaps_s = random.uniform(shortest_gap_s, longest_gap_s, math.ceil(seconds / shortest_gap_s))
        starts = period.start + (gaps_s.cumsum() * per_s).astype(int)
        # The daemon stops at the period's end, so the last step needs as long for its answer as any other.
        self.steps = starts[starts < period.stop - shortest_gap_s * per_s].tolist()

        # Each step is within one cycle's ramp.
        levels_kw = 150 + 4 * (np.arange(len(self.steps) + 1) % 2) + random.uniform(0, 2, len(self.steps) + 1)
        stepping_kw = levels_kw[np.searchsorted(self.steps, np.arange(self.count), side="right")]
        swell_kw = 20 * np.sin(np.arange(self.count) / per_s)
        noise_kw = random.normal(0, 1, (3, self.count))
        wind_kw = np.array([stepping_kw, 150 + swell_kw + noise_kw[0], 150 - swell_kw + noise_kw[1]]).round(3)
        site = _site()
        background_kw = np.array([[site.background_kw[site.grid.index[bus]]] for bus in _BUSES.values()])
        self.rows = np.vstack([wind_kw, background_kw + _LOAD_KW - wind_kw, 90 + noise_kw[2]]).round(3).T
        drawn_kwh = (_LOAD_KW - wind_kw[:, period]).sum(axis=1) / per_s / 3600
        self.true_kwh = dict(zip(_BUSES, drawn_kwh.tolist(), strict=True))
        self.pool_kw = 1200.0

    def play(self, broker: Broker, vectorize: int, start_at: float) -> np.ndarray:
        """Each step's answer in ms, counted from when the message that has it was sent."""
        answers_ms = np.full(len(self.steps), np.nan)
        sent = 0
        step = -1
        step_sent_at = math.inf
        with closing(RawClient(broker, _OUT)) as node:
            while sent < self.count:
                # A message leaves when its last sample has been taken.
                for message in node.receive(start_at + (sent + vectorize - 1) / self.per_s - time.time()):
                    covered_kw, self.pool_kw = json.loads(message.payload)[0]["data"]
                    is_awaited = step >= 0 and math.isnan(answers_ms[step])
                    if is_awaited and abs(covered_kw + self.rows[self.steps[step], 0] - _LOAD_KW) < 0.01:
                        answers_ms[step] = (time.perf_counter() - step_sent_at) * 1000
                taken = min(int((time.time() - start_at) * self.per_s) + 1, self.count + vectorize)
                firsts = range(sent, min(taken - vectorize + 1, self.count), vectorize)
                if firsts:
                    messages = [(_IN, self._message(first, vectorize, start_at)) for first in firsts]
                    sent = firsts[-1] + vectorize
                    while step + 1 < len(self.steps) and self.steps[step + 1] < sent:
                        step += 1
                        step_sent_at = time.perf_counter()
                    node.publish(messages)
        return answers_ms

    def _message(self, first: int, vectorize: int, start_at: float) -> str:
        samples = []
        for number, (*measured, other_kw) in enumerate(self.rows[first : first + vectorize].tolist(), start=first):
            origin = divmod(round((start_at + number / self.per_s) * 1e9), 10**9)
            samples.append({"ts": {"origin": origin}, "sequence": number, "data": [*measured, self.pool_kw, other_kw]})
        return json.dumps(samples)


async def _daemon(pipe: Connection, broker: Broker, ledger: str, seconds: float) -> None:
    """Its clock stands until it is asked for the second time. The third answer has what came of the run."""
    clock = Clock(_PERIOD_START_S - _LEAD_IN_S, released_at=math.inf)
    billed_kwh: dict[str, float] = {}
    states: set[str] = set()

    def note(posted: Message) -> None:
        if isinstance(posted, Statement) and posted.metered_kwh is not None:
            billed_kwh[posted.account] = posted.metered_kwh  # The last period's comes last.

    with Workers() as workers:
        service = Service(_site(), broker, ledger, workers, clock, note)
        running = asyncio.create_task(service.run(_PERIOD_START_S + seconds, lasting=False))
        while service.status.state != "online" and not running.done():
            await asyncio.sleep(0.05)
        await asyncio.sleep(2.5)  # For the books' first look.
        pipe.recv()
        pipe.send(None)
        pipe.recv()
        clock.released_at = time.time() + 0.2
        pipe.send(clock.released_at)
        while not running.done():
            states.add("; ".join([service.status.state, *service.status.reasons]))
            await asyncio.sleep(0.02)
        await running
    await answer(pipe, lambda: (billed_kwh, states - {"offline; stopped"}, service.status))


def play(broker: Broker, ledger: Path, per_s: int, vectorize: int, seconds: float, step_every_s: float = 0.1) -> Played:
    """The real daemon against the plant."""
    plant = _Plant(per_s, seconds, step_every_s)
    with child(_daemon, broker, str(ledger), seconds) as daemon:
        answers_ms = plant.play(broker, vectorize, start_at=daemon.ask())
        return Played(answers_ms, plant.true_kwh, *daemon.ask())


async def _echo(pipe: Connection, broker: Broker) -> None:
    """It answers only the samples that have a step, which is less work than the daemon's."""
    async with client(broker, _IN) as echo:
        answering = asyncio.create_task(answer(pipe, lambda: None))
        last_kw = None
        async for message in echo.messages:
            if (kw := json.loads(message.payload)[-1]["data"][0]) != last_kw:
                last_kw = kw
                await echo.publish(_OUT, json.dumps([{"data": [_LOAD_KW - kw, 1200.0]}]))
        answering.cancel()


def kilohertz(setting: Setting) -> Iterator[Row]:
    seconds = setting.size(60, 2)
    with usual_broker() as (broker, name):
        for vectorize, how in ((1, "singly"), (10, "in tens")):
            played = play(broker, setting.folder / f"{vectorize}.sqlite", 1000, vectorize, seconds)
            with child(_echo, broker):
                echo_ms = _Plant(1000, seconds, 0.1).play(broker, vectorize, time.time() + 0.2)
            ours, theirs = (float(np.nanpercentile(ms, 99)) for ms in (played.answers_ms, echo_ms))
            details = _details(played) | {"echo_median_ms": float(np.nanmedian(echo_ms)), "broker": name}
            met = played.holds and ours <= theirs + 10
            yield Row(
                f"Sample to dispatch at 1 kHz {how}, p99", ours, "an echo", theirs, "ms", "10 ms more", met, details
            )


def highest_rate(setting: Setting) -> Iterator[Row]:
    """In tens. A rate is held if every step is answered, nothing is dropped, the daemon stays online, and the bill is
    within 0.1%."""
    held = 0
    details = {}
    with usual_broker() as (broker, _):
        for per_s in _HIGHER_RATES[: setting.size(len(_HIGHER_RATES), 1)]:
            played = play(broker, setting.folder / f"{per_s}.sqlite", per_s, 10, setting.size(10, 2))
            details = {"last_tried": per_s} | _details(played)
            if not played.holds:
                break
            held = per_s
    yield Row("Highest rate held, 8 signals", held, "a usual testbed", 1000, "a second", "1", held >= 1000, details)


def _details(played: Played) -> dict[str, object]:
    answered_ms = played.answers_ms[~np.isnan(played.answers_ms)]
    return {
        "median_ms": float(np.median(answered_ms)) if len(answered_ms) else None,
        "steps": len(played.answers_ms),
        "unanswered": played.unanswered,
        "energy_error_percent": 100 * played.energy_error,
        "states": " | ".join(sorted(played.states)),
        "dropped": sum(played.status.dropped.values()),
    }
