"""How many daemons fit on one core, with one Mosquitto and one PostgreSQL ledger. Linux only, with two cores or more.

Each is a real `gridtick run` of the built-in site, with wind every second and meters every minute. The daemons and
their workers are pinned to core 0, and everything else to core 1.

Usage: python benchmarks/feeders.py [COUNT...]
"""

import asyncio
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import psutil

from gridtick.experiments.bench.rig import client
from gridtick.protocols import load_site
from gridtick.protocols.mqtt.broker import Broker
from gridtick.protocols.site.loading import BUILT_IN
from gridtick.simulators.broker import usual_broker

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from rig import GRIDTICK, running
from servers import postgresql

SECONDS = 60
LOAD_KW = load_site().grid.load_kw


async def watch(broker: Broker, count: int, groups: dict[str, list[psutil.Process]]) -> dict[str, float]:
    latest: dict[str, dict] = {}

    def counts() -> np.ndarray:
        return np.array([latest[f"gridtick/f{n}/metrics"]["lateness"]["counts"] for n in range(count)])

    def cpu_s() -> np.ndarray:
        return np.array([sum(sum(process.cpu_times()[:2]) for process in tree(own)) for own in groups.values()])

    async def listen() -> None:
        async for message in field.messages:
            latest[message.topic.value] = json.loads(message.payload)

    async with client(broker, "gridtick/+/metrics", "gridtick/+/status") as field:
        listening = asyncio.create_task(listen())
        while sum(body.get("state") == "online" for body in latest.values()) < count or len(latest) < 2 * count:
            await asyncio.sleep(0.5)
        for process in tree(groups["daemons"]):
            for thread in process.threads():
                os.sched_setaffinity(thread.id, {0})
        await asyncio.sleep(3)
        before = counts()
        used_s = cpu_s()
        began = time.monotonic()
        degraded = set()
        for second, n in np.ndindex(SECONDS, count):
            for buyer in ("wind2", "wind4", "wind6"):
                await field.publish(f"gridtick/f{n}/wind/{buyer}", f'{{"speed_m_s": {random.uniform(2.5, 3.5):.2f}}}')
            for bus in range(1 + second, 34, SECONDS):
                await field.publish(
                    f"gridtick/f{n}/meter/{bus}", f'{{"p_kw": {LOAD_KW[bus - 1] + 2250 * (bus == 31)}}}'
                )
            degraded |= {topic for topic, body in latest.items() if body.get("state", "online") != "online"}
            await asyncio.sleep(began + second + (n + 1) / count - time.monotonic())
        ticks = counts() - before
        cores = (cpu_s() - used_s) / (time.monotonic() - began)
        listening.cancel()
    late = ticks[:, latest["gridtick/f0/metrics"]["bounds_s"].index(0.01) + 1 :].sum(axis=1) / ticks.sum(axis=1)
    memory_mb = sum(process.memory_full_info().pss for process in tree(groups["daemons"])) / 1e6
    figures = {"feeders": count, "worst_late_percent": 100 * late.max(), "degraded": len(degraded)}
    return (
        figures
        | {f"{name}_cores": used for name, used in zip(groups, cores, strict=True)}
        | {"mb_each": memory_mb / count}
    )


def tree(roots: list[psutil.Process]) -> list[psutil.Process]:
    return [process for root in roots for process in (root, *root.children(recursive=True))]


def main(counts: list[int]) -> None:
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        os.sched_setaffinity(0, {1})
        (broker, _) = stack.enter_context(usual_broker())
        database = stack.enter_context(postgresql())
        groups = {"daemons": [], "broker": psutil.Process().children(), "database": [psutil.Process(database.pid)]}
        ledger = database.new_database()
        for count in counts:
            os.sched_setaffinity(0, {0, 1})
            for n in range(len(groups["daemons"]), count):
                (site := Path(folder, f"f{n}.toml")).write_text(
                    BUILT_IN["ieee33"].read_text().replace('"ieee33"', f'"f{n}"')
                )
                command = [*GRIDTICK, "run", site, "--broker", broker, "--ledger", ledger]
                groups["daemons"].append(
                    psutil.Process(stack.enter_context(running(command, stderr=subprocess.DEVNULL)).pid)
                )
            os.sched_setaffinity(0, {1})
            print(
                {name: round(float(value), 3) for name, value in asyncio.run(watch(broker, count, groups)).items()},
                flush=True,
            )


if __name__ == "__main__":
    main([int(count) for count in sys.argv[1:]] or [4, 6, 8])
