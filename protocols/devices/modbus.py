"""One Modbus TCP device: polls its measurements, and writes set points as they change."""

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import Callable
from typing import Any

from ..errors import InputError, first_line
from ..site.devices import REGISTERS, Modbus, Register

_TIMEOUT_S = 1.0
_REFRESH_S = 0.5  # Set points are written again this often, for a device that has restarted.


class ModbusDevice:
    """`set_point` gives a register's number, if known. `on_polled` gets those of the inputs."""

    def __init__(
        self, settings: Modbus, set_point: Callable[[Register], float | None], on_polled: Callable[[list[float]], None]
    ) -> None:
        try:
            from pymodbus.client import AsyncModbusTcpClient
        except ImportError:
            raise InputError("[[modbus]] needs pymodbus. Install gridtick with the extra [modbus]") from None
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # Faults go to the status.
        self.name, self.fault = f"{settings.host}:{settings.port}", None
        self.changed = asyncio.Event()
        self._settings, self._set_point, self._on_polled = settings, set_point, on_polled
        self._client: Any = AsyncModbusTcpClient(
            settings.host, port=settings.port, timeout=_TIMEOUT_S, retries=0, reconnect_delay=0
        )
        self._written: dict[int, list[int]] = {}
        self._poll_at = self._refresh_at = -math.inf
        self._problems = {"read": "", "write": ""}

    async def run(self) -> None:
        try:
            # pymodbus turns a cancellation into an error of its own.
            while (task := asyncio.current_task()) and not task.cancelling():
                self.changed.clear()
                await self.exchange()
                with contextlib.suppress(TimeoutError):
                    wait_s = min(self._poll_at, self._refresh_at) - time.monotonic()
                    await asyncio.wait_for(self.changed.wait(), max(wait_s, 0.001))
        finally:
            self._client.close()

    async def exchange(self) -> None:
        """A register that cannot be read does not hold up the set points, nor the other way round."""
        from pymodbus import ModbusException

        if (now := time.monotonic()) >= self._refresh_at:
            self._refresh_at, self._written = now + _REFRESH_S, {}
        jobs = {"write": self._write}
        if now >= self._poll_at:
            self._poll_at, jobs["read"] = now + self._settings.poll_s, self._read
        if not (self._client.connected or await self._client.connect()):
            self.fault = f"no connection to {self.name}"
            await asyncio.sleep(_REFRESH_S)
            return
        for name, job in jobs.items():
            try:
                await job()
                self._problems[name] = ""
            except (ValueError, OverflowError) as error:
                self._problems[name] = str(error)
            except (ModbusException, OSError) as error:
                self._client.close()
                self._problems[name] = f"no answer ({first_line(error).split(',')[0]})"
        problem = "; ".join(dict.fromkeys(filter(None, self._problems.values())))
        self.fault = f"{self.name}: {problem}" if problem else None

    async def _read(self) -> None:
        numbers = []
        for register in self._settings.inputs:
            read = getattr(self._client, f"read_{register.table}_registers")
            reply = await read(register.address, count=REGISTERS[register.type], device_id=self._settings.unit)
            words = _accepted(reply, "read", register).registers
            numbers.append(float(self._client.convert_from_registers(words, *self._format(register))))
        self._on_polled(numbers)

    async def _write(self) -> None:
        for register in self._settings.outputs:
            if (value := self._set_point(register)) is None:
                continue
            words = self._client.convert_to_registers(_fitted(value, register), *self._format(register))
            if words != self._written.get(register.address):
                reply = await self._client.write_registers(register.address, words, device_id=self._settings.unit)
                _accepted(reply, "write", register)
                self._written[register.address] = words

    def _format(self, register: Register) -> tuple[Any, str]:
        return self._client.DATATYPE[register.type.upper()], register.word_order or self._settings.word_order


def _accepted(reply: Any, verb: str, register: Register) -> Any:
    if reply.isError():
        raise ValueError(f"it refuses to {verb} register {register.address}, with exception {reply.exception_code}")
    return reply


def _fitted(value: float, register: Register) -> float:
    """`cycle` wraps, as a watchdog's counter does. Any other value that does not fit is not written."""
    if register.type.startswith("float"):
        return value
    span = 2 ** (16 * REGISTERS[register.type])
    low = 0 if register.type.startswith("u") else -span // 2
    if register.field != "cycle" and not low <= round(value) < low + span:
        raise ValueError(
            f"{register.signal} does not fit {register.type} at {register.address}. Change its scale or type"
        )
    return (round(value) - low) % span + low
