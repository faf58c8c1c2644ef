"""Modbus devices that are written here byte by byte, so that they can be as odd as real ones."""

import asyncio
import math
import struct
from contextlib import asynccontextmanager

import pytest

from gridtick.protocols.devices.modbus import ModbusDevice
from gridtick.protocols.site.devices import Modbus

POWER = {"signal": "meter/2/p_kw", "address": 0, "type": "float32"}


class Device:
    """It has the `registers` and the `functions` given. `spoil` may change a reply, or hang up by returning None."""

    def __init__(self, registers, functions=(3, 4, 6, 16), spoil=lambda reply: reply):
        self.registers, self.functions, self.spoil = registers, functions, spoil
        self.requests = []

    async def serve(self, reader, writer):
        while request := await reader.read(260):
            body = request[6:7] + self._answer(request[7:])
            if (reply := self.spoil(request[:4] + len(body).to_bytes(2) + body)) is None:
                break
            writer.write(reply)
        writer.close()

    def _answer(self, request):
        function, address, count = struct.unpack(">BHH", request[:5])
        self.requests.append((function, address, count))
        addresses = range(address, address + (1 if function == 6 else count))
        if function not in self.functions:
            return bytes([function | 128, 1])
        if not all(one in self.registers for one in addresses):
            return bytes([function | 128, 2])
        if function in (3, 4):
            return bytes([function, 2 * count]) + b"".join(self.registers[one].to_bytes(2) for one in addresses)
        words = [count] if function == 6 else struct.unpack(f">{count}H", request[6:])
        self.registers.update(zip(addresses, words, strict=True))
        return request[:5]


@asynccontextmanager
async def connected(device, set_point=None, **keys):
    """gridtick's side, whose `polls` are what it has read."""
    server = await asyncio.start_server(device.serve, "127.0.0.1", 0)
    polls = []
    settings = Modbus.model_validate({"host": "127.0.0.1", "port": server.sockets[0].getsockname()[1]} | keys)
    client = ModbusDevice(settings.model_copy(update={"poll_s": 0.01}), lambda _: set_point, polls.append)
    client.polls = polls
    running = asyncio.create_task(client.run())
    try:
        yield client
    finally:
        running.cancel()
        assert (await asyncio.wait([running], timeout=20))[0], "it does not stop"
        server.close()


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.005)


def framed(reply, answer):
    return reply[:4] + (len(answer) + 1).to_bytes(2) + reply[6:7] + answer


@pytest.mark.parametrize(
    "spoil",
    [
        lambda reply: framed(reply, b"\x03\x08" + bytes(8)),
        lambda reply: framed(reply, b"\x03\x02" + bytes(2)),
        lambda reply: framed(reply, b"\x03\x00"),
        lambda reply: framed(reply, b"\x03\x03" + bytes(3)),
        lambda reply: framed(reply, b"\x03\x40" + bytes(4)),
        lambda reply: framed(reply, b"\x01\x01\x00"),
        lambda reply: framed(reply, b"\x83\x04"),
        lambda reply: b"HTTP/1.1 400 Bad Request\r\n\r\n",
        lambda reply: None,
    ],
    ids=["long", "short", "empty", "odd", "lying", "other function", "failure", "web server", "hangs up"],
)
async def test_a_bad_reply_is_named_gives_no_number_and_the_polling_goes_on(spoil):
    device = Device({0: 0x42C8, 1: 0}, spoil=spoil)
    async with connected(device, inputs=[POWER]) as client:
        await until(lambda: client.fault)
        assert client.name in client.fault
        assert all(math.isnan(kw) for (kw,) in client.polls)
        device.spoil = lambda reply: reply
        await until(lambda: client.polls[-1:] == [[100]] and client.fault is None)


async def test_neighbours_are_read_in_one_request_and_a_refused_register_costs_no_other():
    inputs = [POWER, *({"signal": "meter/2/q_kvar", "address": at, "type": "int16"} for at in (2, 3, 9))]
    device = Device({0: 0x42C8, 1: 0, 2: 0xFFFF, 3: 0x8000, 9: 7})
    async with connected(device, inputs=inputs) as client:
        await until(lambda: client.polls)
        assert (client.polls[0], device.requests[:2]) == ([100, -1, -32_768, 7], [(3, 0, 4), (3, 9, 1)])
        del device.registers[2]
        await until(lambda: client.fault)
    assert client.polls[-1] == pytest.approx([100, math.nan, -32_768, 7], nan_ok=True)
    assert "refuses to read register 2, with exception 2" in client.fault


@pytest.mark.parametrize(
    ("kind", "words", "factor", "number"),
    [
        ("int16", [1234], 0xFFFF, 123.4),
        ("int16", [0xFFFE], 2, -200),
        ("acc32", [1, 0], 0, 65_536),
        ("int16", [0x8000], 0, math.nan),
        ("uint16", [0xFFFF], 0, math.nan),
        ("int32", [0x8000, 0], 0, math.nan),
        ("uint32", [0xFFFF, 0xFFFF], 0, math.nan),
        ("acc32", [0, 0], 0, math.nan),
        ("int16", [5], 0x8000, math.nan),
    ],
)
async def test_sunspec_scale_factors_and_values_that_are_not_implemented(kind, words, factor, number):
    device = Device(dict(enumerate([*words, 0, 0, 0])) | {4: factor})
    async with connected(device, inputs=[POWER | {"type": kind, "scale_factor": 4}]) as client:
        await until(lambda: client.polls)
    assert (client.polls[0], device.requests[0]) == (pytest.approx([number], nan_ok=True), (3, 0, 5))


async def test_a_device_with_only_function_6_is_written_with_its_scale_factor():
    outputs = [{"signal": "dispatch/b/p_kw", "address": 5, "type": "int16", "scale_factor": 6}]
    device = Device({5: 0, 6: 0xFFFF}, functions=(3, 6))
    async with connected(device, set_point=-12.5, outputs=outputs) as client:
        await until(lambda: client.fault)
    assert "does not have that function" in client.fault
    async with connected(device, set_point=-12.5, outputs=outputs, function=6) as client:
        await until(lambda: device.registers[5] == 65_536 - 125)
