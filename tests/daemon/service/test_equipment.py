"""Closed loops between the real daemon and other makers' messages."""

import asyncio
import json
import sqlite3
import struct
import threading
from contextlib import contextmanager

import pytest
from pymodbus.client import ModbusTcpClient
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from rig import ROOT, Console, daemon, eventually
from servers import free_port, mosquitto

pytestmark = pytest.mark.slow

TESTBED = ROOT / "examples/testbed.toml"
METERS = {
    "tasmota": lambda w: {"tele/m/SENSOR": {"Time": "2020-01-01T00:00:00", "ENERGY": {"Power": [w / 4, w / 4, w / 2]}}},
    "shelly-gen2": lambda w: {"m/status/em:0": {"n_current": None, "total_act_power": w}},
    "shelly-gen1": lambda w: {f"shellies/m/emeter/{phase}/power": w / 3 for phase in range(3)},
    "zigbee2mqtt": lambda w: {"zigbee2mqtt/m": {"power": abs(w), "energy_flow": "producing" if w < 0 else "consuming"}},
    "dsmr-reader": lambda w: {
        "m/json": {
            "electricity_currently_delivered": f"{max(w, 0) / 1e3:.3f}",
            "electricity_currently_returned": f"{max(-w, 0) / 1e3:.3f}",
        }
    },
    "dsmr-reader-split": lambda w: {
        "m/reading/electricity_currently_delivered": max(w, 0) / 1e3,
        "m/reading/electricity_currently_returned": max(-w, 0) / 1e3,
    },
}


@pytest.fixture
def console(tmp_path):
    with mosquitto(tmp_path) as broker, Console(broker, "lab").listening("villas/from-gridtick") as listening:
        listening.broker = broker
        yield listening


@contextmanager
def online(console, tmp_path, text, *flags):
    (tmp_path / "site.toml").write_text(text)
    with daemon(console.broker, tmp_path, "site.toml", *flags) as process:
        console.until("status", lambda status: status["state"] == "online")
        yield process


def test_each_preset_moves_the_pool_and_becomes_money(console, tmp_path):
    text = 'name = "lab"\n[market]\nmode = "one-to-one"\n[[pools]]\nid = "dc"\nbus = 19\nservers = 5000\n'
    for bus, preset in enumerate(METERS, start=2):
        text += f'[[buyers]]\nid = "{preset}"\nbus = {bus}\nturbine_radius_m = 9\n'
        text += f'[[inputs]]\nfeeds = "meter/{bus}"\npreset = "{preset}"\ndevice = "m"\n'
    with online(console, tmp_path, text):
        for preset, messages in METERS.items():
            for watts, shed_kw in ((48_000, 48), (-6000, 0)):
                for topic, payload in messages(watts).items():
                    console.publish(f"/{topic}", payload)
                console.until(f"dispatch/{preset}", lambda order, kw=shed_kw: order["covered_kw"] == pytest.approx(kw))
                console.until("dispatch/dc", lambda order, kw=shed_kw: order["busy_servers"] == 5000 - 10 * kw)
        console.publish("/m/status/em:0", {"total_act_power": None})
        console.until("status", lambda status: status["dropped"] == {"no_value": 1})
    assert {f"meter/{bus}" for bus in range(2, 8)} == {source for (source,) in stored(tmp_path, "source")}


def stored(tmp_path, column):
    with sqlite3.connect(tmp_path / "lab.sqlite") as database:
        return database.execute(f"SELECT {column} FROM readings").fetchall()


def sample(number, *data):
    return [{"ts": {"origin": [1_700_000_000, 0]}, "sequence": number, "data": list(data)}]


def test_a_loop_through_villas_json(console, tmp_path):
    def next_sample(condition):
        return console.until("villas/from-gridtick", lambda samples: condition(samples[0]["data"]))[0]

    with online(console, tmp_path, TESTBED.read_text()):
        console.publish("/villas/to-gridtick", sample(1, 0.0, 8.0, 1_200_000.0))
        next_sample(lambda data: data[2] > 90)  # 110 kW short at bus 6, and a kW at bus 31 is worth more.
        _, watts, shed_kw = next_sample(lambda data: data[2] > 90)["data"]
        assert shed_kw < 110
        assert watts == pytest.approx(1000 * (1200 - shed_kw))
        console.publish("/villas/to-gridtick", sample(2, 0.0, 14.0, watts))
        next_sample(lambda data: data[1:] == [1_200_000, 0])
        assert console.on("dispatch/dc")[-1]["verified"]
    sent = [samples[0] for samples in console.on("villas/from-gridtick")]
    assert [one["sequence"] for one in sent] == sorted({one["sequence"] for one in sent})
    assert {type(value) for one in sent for value in one["data"]} == {float}
    assert {type(part) for one in sent for part in one["ts"]["origin"]} == {int}


def test_villas_can_keep_the_time(console, tmp_path):
    with online(console, tmp_path, TESTBED.read_text(), "--lock-step"):
        answers = []
        for number, time_s in enumerate((0.0, 0.05, 1.0)):
            console.publish("/villas/to-gridtick", json.dumps(sample(number, time_s, 8.0, 1_200_000.0)))
            answers.append(console.until("villas/from-gridtick")[0]["data"])
    assert answers[0] == [0, 1_200_000, 0]
    assert (answers[1][0], answers[2][0]) == (0.05, 1)
    assert answers[1][2] == pytest.approx(answers[2][2] * 50 / 110, abs=0.1)  # Five cycles of the buyer's ramp.


@contextmanager
def modbus_server(port):
    loop, started = asyncio.new_event_loop(), []

    async def serve():
        server = ModbusTcpServer(SimDevice(7, SimData(0, 20, 0, DataType.REGISTERS)), address=("127.0.0.1", port))
        await server.serve_forever(background=True)
        started.append(server)

    loop.run_until_complete(serve())
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        with ModbusTcpClient("127.0.0.1", port=port) as client:
            yield client
    finally:
        asyncio.run_coroutine_threadsafe(started[0].shutdown(), loop).result(10)
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


def test_a_loop_against_a_modbus_server_that_goes_away(console, tmp_path):
    port = free_port()
    text = TESTBED.read_text().partition("[[villas]]")[0]
    text += f"""[market]\nmode = "one-to-one"
[[modbus]]\nhost = "127.0.0.1"\nport = {port}\nunit = 7\npoll_s = 0.05
inputs = [{{ signal = "wind/farm/speed_m_s", address = 0, type = "float32", word_order = "little" }}]
outputs = [
    {{ signal = "dispatch/dc/p_kw", address = 10, type = "uint32", scale = 0.001 }},
    {{ signal = "dispatch/dc/cycle", address = 12, type = "uint16" }},
]"""

    def watts(client):
        high, low = client.read_holding_registers(10, count=2, device_id=7).registers
        return high * 65_536 + low

    with modbus_server(port) as client, online(console, tmp_path, text):
        client.write_registers(0, struct.unpack(">HH", struct.pack(">f", 8.0))[::-1], device_id=7)
        eventually(lambda: watts(client) == 1_090_000, "110 kW to be shed")
    assert stored(tmp_path, "source") == []

    console.until("status", lambda status: status["state"] == "offline")
    with daemon(console.broker, tmp_path, "site.toml") as process:
        console.until("status", lambda status: status["reasons"] == [f"devices: no connection to 127.0.0.1:{port}"])
        with modbus_server(port) as client:
            eventually(lambda: watts(client) == 1_000_000, "the whole load to be covered in a calm")
            process.terminate()
            assert (process.wait(20), watts(client)) == (0, 1_200_000)
