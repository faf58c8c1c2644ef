"""The daemon over a real broker: its start, its memory, lock-step, and a thousand bidders."""

import itertools
import json
import math
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np

from ...protocols import InputError, Site
from ...protocols.clock import Clock
from ...protocols.mqtt.broker import Broker
from ...simulators.broker import usual_broker
from .cycles import crowded_site
from .raw_client import RawClient
from .rig import bare_timer, child, daemon, echo
from .rows import Row, Setting
from .versions import BESIDE, GRIDTICK, other_version

_PREFIX = "gridtick/ieee33/"
_START_S = 1_735_693_200
_PATIENCE_S = 120
_PROBES = 50  # Buyers that bid above all others, so that their cover shows which bid a dispatch answers.


@contextmanager
def _online(command: list[str], broker: Broker, ledger: Path, *flags: str) -> Iterator[tuple[int, float]]:
    """Runs the built-in site. Yields the daemon's process id, and the seconds that it took to be online."""
    with closing(RawClient(broker, f"{_PREFIX}status")) as watcher:
        began = time.perf_counter()
        arguments = [*command, "run", "--broker", str(broker), "--ledger", str(ledger), *flags]
        process = subprocess.Popen(arguments, stderr=subprocess.DEVNULL, cwd=ledger.parent)
        try:
            while not any(b'"online"' in one.payload and not one.retained for one in watcher.receive(0.1)):
                if process.poll() is not None or time.perf_counter() > began + _PATIENCE_S:
                    raise InputError(f"this did not come online: {' '.join(arguments)}. Run it to see why")
            yield process.pid, time.perf_counter() - began
        finally:
            process.terminate()
            process.wait()


def _proportional_mb(pid: int) -> float:
    """Of a process and all under it. Pages that several share are divided among them. Only Linux tells."""
    own = Path(f"/proc/{pid}/smaps_rollup").read_text()
    kilobytes = next(int(line.split()[1]) for line in own.splitlines() if line.startswith("Pss:"))
    children = [int(one) for path in Path(f"/proc/{pid}/task").glob("*/children") for one in path.read_text().split()]
    return kilobytes * 1024 / 1e6 + sum(map(_proportional_mb, children))


def start_up(setting: Setting) -> Iterator[Row]:
    """GRIDTICK_BESIDE names the `gridtick` command of another version, to take turns with."""
    commands = {"ours": GRIDTICK}
    if beside := other_version():
        commands["theirs"] = beside
    seconds: dict[str, list[float]] = {}
    megabytes: dict[str, float] = {}
    with usual_broker() as (broker, _):
        for run, (who, command) in itertools.product(range(setting.size(5, 1)), commands.items()):
            with _online(command, broker, setting.folder / f"{who}{run}.sqlite") as (pid, took_s):
                seconds.setdefault(who, []).append(took_s)
                if run == 0 and sys.platform == "linux":
                    time.sleep(setting.size(70, 1))  # Past the next minute's power flow, and the books' first look.
                    megabytes[who] = _proportional_mb(pid)
    ours = statistics.median(seconds["ours"])
    theirs = statistics.median(seconds["theirs"]) if beside else None
    met = None if theirs is None else ours <= theirs / 2
    yield Row("gridtick run, until online", ours, BESIDE, theirs, "s", "0.5", met)
    if megabytes:
        ours = megabytes["ours"]
        yield Row("Its memory", ours, BESIDE, megabytes.get("theirs"), "MB", "300 MB", ours <= 300)


def _round_trip_ms(client: RawClient, messages: list[tuple[str, str]], answer_topic: str) -> float:
    began = time.perf_counter()
    client.publish(messages)
    while not any(message.topic == answer_topic for message in client.receive(1.0)):
        if time.perf_counter() > began + _PATIENCE_S:
            raise InputError(f"a benchmark had no answer on {answer_topic}. Check that the machine is idle")
    return (time.perf_counter() - began) * 1000


def lock_step(setting: Setting) -> Iterator[Row]:
    """Each step brings new wind, which changes the dispatch. Stretches of steps and of echoes take turns."""
    random = np.random.default_rng(0)
    steps_ms = []
    echoes_ms = []
    with (
        usual_broker() as (broker, name),
        _online(GRIDTICK, broker, setting.folder / "ledger.sqlite", "--lock-step"),
        child(echo, broker),
        closing(RawClient(broker, f"{_PREFIX}ack", f"{_PREFIX}dispatch/+", "echo/out")) as testbed,
    ):
        for _ in range(setting.size(61, 2)):
            for kw in random.uniform(20, 24, 100).tolist():
                tick = f'{{"ts": {_START_S + len(steps_ms) / 100:.2f}}}'
                messages = [(f"{_PREFIX}wind/wind2", f'{{"p_kw": {kw:.3f}}}'), (f"{_PREFIX}clock", tick)]
                steps_ms.append(_round_trip_ms(testbed, messages, f"{_PREFIX}ack"))
            echoes_ms += [_round_trip_ms(testbed, [("echo/in", '{"p_kw": 1}')], "echo/out") for _ in range(100)]
    # The first stretch has the first power flow. The mean counts the later ones.
    ours = statistics.mean(steps_ms[100:])
    theirs = statistics.mean(echoes_ms[100:])
    details = {"median_ms": statistics.median(steps_ms), "echo_median_ms": statistics.median(echoes_ms), "broker": name}
    yield Row("A lock-step of 10 ms, mean", ours, "an echo", theirs, "ms", "3", ours <= 3 * theirs, details)


class _Bidders:
    """Every trader bids once a second, in turn. Each probe's bid also goes to the echo."""

    def __init__(self, site: Site) -> None:
        self.answers_ms: dict[str, list[float]] = {"daemon": [], "echo": []}
        self.unanswered = 0
        self._random = np.random.default_rng(0)
        self._prefix = f"gridtick/{site.name}/"
        self._buyers = {buyer.id for buyer in site.buyers}
        self._probes = {buyer.id for buyer in site.buyers[:_PROBES]}
        self._turns = self._random.permutation([trader.id for trader in site.traders]).tolist()
        self._awaited: dict[str, tuple[float, float]] = {}  # By topic: the cover that was bid for, and when.
        self._echoed_at: dict[float, float] = {}

    def play(self, client: RawClient, seconds: float) -> None:
        began = time.perf_counter()
        sent = 0
        per_s = len(self._turns)
        while sent < seconds * per_s:
            for message in client.receive(began + sent / per_s - time.perf_counter()):
                self._hear(message.topic, message.payload)
            due = int((time.perf_counter() - began) * per_s) + 1
            client.publish([one for turn in range(sent, due) for one in self._bid(self._turns[turn % per_s])])
            sent = max(sent, due)

    def _bid(self, trader: str) -> list[tuple[str, str]]:
        topic = f"{self._prefix}bid/{trader}"
        if trader not in self._probes:
            price = self._random.uniform(100, 400) * (-1 if trader in self._buyers else 1)
            return [(topic, f'{{"price_per_mwh": {price:.2f}, "quantity_kw": {self._random.uniform(5, 20):.3f}}}')]
        kw = round(self._random.uniform(1, 3), 5)
        answer_topic = f"{self._prefix}dispatch/{trader}"
        self.unanswered += answer_topic in self._awaited
        self._awaited[answer_topic] = kw, time.perf_counter()
        self._echoed_at[kw] = time.perf_counter()
        return [(topic, f'{{"price_per_mwh": -5000, "quantity_kw": {kw}}}'), ("echo/in", f'{{"p_kw": {kw}}}')]

    def _hear(self, topic: str, payload: bytes) -> None:
        if topic == "echo/out":
            if sent_at := self._echoed_at.pop(round(100 - json.loads(payload)["covered_kw"], 5), None):
                self.answers_ms["echo"].append((time.perf_counter() - sent_at) * 1000)
        elif topic in self._awaited:
            kw, sent_at = self._awaited[topic]
            if math.isclose(json.loads(payload)["covered_kw"], kw, abs_tol=1e-4):
                self.answers_ms["daemon"].append((time.perf_counter() - sent_at) * 1000)
                del self._awaited[topic]


def bidders(setting: Setting) -> Iterator[Row]:
    site = crowded_site(setting.size(1000, 200))
    with (
        usual_broker() as (broker, name),
        child(daemon, site, broker, str(setting.folder / "ledger.sqlite"), Clock()) as service,
        child(echo, broker),
        child(bare_timer) as timer,
        closing(RawClient(broker, "gridtick/crowd/dispatch/+", "gridtick/crowd/view/+", "echo/out")) as client,
    ):
        _Bidders(site).play(client, 3)  # Until the positions have ramped up.
        crowd = _Bidders(site)
        service.ask()
        timer.ask()
        crowd.play(client, setting.size(60, 3))
        ours = service.ask()
        theirs = timer.ask()
    answers_ms = crowd.answers_ms["daemon"] or [math.nan]
    echoes_ms = crowd.answers_ms["echo"]
    details = {"median_ms": statistics.median(answers_ms), "echo_median_ms": statistics.median(echoes_ms)}
    details |= {"bids": ours.messages, "unanswered": crowd.unanswered, "state": ours.state, "broker": name}
    p99, echo_p99 = (float(np.percentile(ms, 99)) for ms in (answers_ms, echoes_ms))
    yield Row(f"Bid to dispatch, {len(site.traders):,} bidders, p99", p99, "an echo", echo_p99, "ms", details=details)
    late, timer_late = ours.late_percent, theirs.late_percent
    yield Row(
        "Its cycles over 10 ms late", late, "a bare timer", timer_late, "%", "1 point more", late <= timer_late + 1
    )
