"""Tutorial 3: connect a testbed to the daemon over MQTT, with the testbed keeping the time.

Usage: python connect_testbed.py

It starts a broker and the daemon on this machine, plays a drop in wind against a pool that lags, and writes
testbed.png. The class Testbed needs only JSON and an MQTT client, so it carries over to any language or simulator.
docs/tutorials.md goes through it.
"""

import json
import math
import queue
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import urlsplit

import paho.mqtt.client as mqtt
import pandas as pd

from gridtick.experiments import InputError, require_extra

PREFIX = "gridtick/ieee33/"
START_S = 1_735_689_600.0  # The testbed's clock may start anywhere.
STEP_S = 0.01
FULL_KW, KW_A_SERVER, SERVERS = 2400.0, 0.1, 10_000  # The built-in site's pool, dc31.
LAG_S = 0.2


class Testbed:
    def __init__(self, broker_url: str) -> None:
        self.told_kw = 0.0
        self._received: queue.Queue[mqtt.MQTTMessage] = queue.Queue()
        self._client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        self._client.on_message = lambda _client, _data, message: self._received.put(message)
        address = urlsplit(broker_url)
        self._client.connect(address.hostname, address.port)
        self._client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # Or a step takes 40 ms more.
        self._client.subscribe([(PREFIX + "dispatch/dc31", 0), (PREFIX + "ack", 0)])
        self._client.loop_start()

    def send(self, topic: str, **payload: float) -> None:
        self._client.publish(PREFIX + topic, json.dumps(payload))

    def advance(self, now_s: float, final: bool = False) -> None:
        """Give the daemon the time, and take its dispatch until it has caught up."""
        for _ in range(120):  # A tick may be repeated, and the daemon may not be up yet.
            self.send("clock", ts=now_s, final=final)
            with suppress(queue.Empty):
                while message := self._received.get(timeout=1):
                    body = json.loads(message.payload)
                    if message.topic.endswith("/dc31"):
                        self.told_kw = body["reduction_kw"]
                    elif body["ts"] == now_s:
                        return
        raise TimeoutError("the daemon does not answer")

    def close(self) -> None:
        self._client.disconnect()
        self._client.loop_stop()


def play(testbed: Testbed) -> pd.DataFrame:
    """Two seconds, in which the wind drops from 9 to 2 m/s."""
    shed_kw = 0.0
    rows = []
    for step in range(200):
        now_s = START_S + step * STEP_S
        testbed.advance(now_s)
        if step in (0, 50):
            for buyer in ("wind2", "wind4", "wind6"):
                testbed.send(f"wind/{buyer}", ts=now_s, speed_m_s=2.0 if step else 9.0)
        rows.append({"seconds": step * STEP_S, "Told": testbed.told_kw, "Did": shed_kw})

        # The plant. Put your own here: this one closes a part of the gap in each step, and reports what it draws.
        shed_kw += (testbed.told_kw - shed_kw) * (1 - math.exp(-STEP_S / LAG_S))
        testbed.send("pool/dc31", ts=now_s, p_kw=FULL_KW - shed_kw, busy_servers=SERVERS - shed_kw / KW_A_SERVER)
    testbed.advance(START_S + 200 * STEP_S, final=True)
    return pd.DataFrame(rows).set_index("seconds")


@contextmanager
def gridtick(*arguments: str) -> Iterator[subprocess.Popen]:
    """The command `gridtick`, running until the block ends."""
    command = [sys.executable, "-m", "gridtick.cli", *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.terminate()


def main() -> None:
    require_extra("plot", "This tutorial")
    with tempfile.TemporaryDirectory() as folder, gridtick("broker", "--port", "0") as broker:
        url = broker.stdout.readline().strip()
        with gridtick("run", "--lock-step", "--broker", url, "--ledger", str(Path(folder, "lab.sqlite"))) as daemon:
            testbed = Testbed(url)
            shed_kw = play(testbed)
            testbed.close()
            daemon.wait(60)  # It exits by itself after the final tick.

    print(f"The pool was told to shed {shed_kw.Told.iloc[-1]:.1f} kW, and shed {shed_kw.Did.iloc[-1]:.1f} kW.")
    axes = shed_kw.plot(drawstyle="steps-post", style=["--", "-"], figsize=(8, 4), ylabel="kW shed", xlabel="Seconds")
    axes.set_title("The wind drops at 0.5 s, and the testbed's pool follows its dispatch")
    axes.figure.savefig("testbed.png", dpi=120, bbox_inches="tight")
    print("Wrote testbed.png")


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(f"error: {error}")
