"""One Modbus TCP device: polls its measurements, and writes set points as they change.

Whatever the device does becomes `fault`. It never ends the polling, and one bad register costs no other.
"""

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import Callable
from typing import Any

from ..errors import first_line
from ..extras import require_extra
from ..site.devices import Modbus, Register
from .registers import Span, covering, decode, encode, factor, factor_span, requests, value_span

_TIMEOUT_S = 1.0
_REFRESH_S = 0.5  # Set points are written again this often, for a device that has restarted.
_ILLEGAL_FUNCTION = 1
_ILLEGAL_ADDRESS = 2
_ILLEGAL_VALUE = 3
_EXCEPTIONS = {
    _ILLEGAL_FUNCTION: "it does not have that function. Check table, or function",
    _ILLEGAL_ADDRESS: "it has no such address. Addresses count from 0",
    _ILLEGAL_VALUE: "it does not take that value or length",
    10: "the gateway has no way to that unit",
    11: "the unit does not answer the gateway",
}


class _BadReply(Exception):
    """The device answered, but not with what was asked. `code` is its Modbus exception, if it gave one."""

    def __init__(self, problem: str, code: int | None = None) -> None:
        super().__init__(problem)
        self.code = code


class ModbusDevice:
    """`set_point` gives an output's number, if it is known. `on_polled` gets the inputs', with NaN for none."""

    def __init__(
        self, settings: Modbus, set_point: Callable[[Register], float | None], on_polled: Callable[[list[float]], None]
    ) -> None:
        require_extra("modbus", "[[modbus]]")
        from pymodbus.client import AsyncModbusTcpClient

        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # Faults go to the status.
        self.name = f"{settings.host}:{settings.port}"
        self.fault: str | None = None
        self.changed = asyncio.Event()
        self._settings = settings
        self._set_point = set_point
        self._on_polled = on_polled
        self._client: Any = AsyncModbusTcpClient(
            settings.host, port=settings.port, timeout=_TIMEOUT_S, retries=0, reconnect_delay=0
        )
        registers = [*settings.inputs, *settings.outputs]
        self._sunspec = settings.sunspec or any(register.scale_factor is not None for register in registers)
        spans = [*map(value_span, settings.inputs), *filter(None, map(factor_span, settings.inputs))]
        self._requests = requests(spans, across_gaps=self._sunspec)
        self._written: dict[int, list[int]] = {}
        self._write_factors: dict[Span, float] = {}
        self._poll_at = -math.inf if settings.inputs else math.inf
        self._refresh_at = -math.inf
        self._problems: dict[str, list[str]] = {}

    async def run(self) -> None:
        try:
            # pymodbus turns a cancellation into an error of its own.
            while (task := asyncio.current_task()) and not task.cancelling():
                self.changed.clear()
                await self.exchange()
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(max(min(self._poll_at, self._refresh_at) - time.monotonic(), 0.001)):
                        await self.changed.wait()
        finally:
            self._client.close()

    async def exchange(self) -> None:
        """A register that cannot be read does not hold up the set points, nor the other way round."""
        now = time.monotonic()
        if now >= self._refresh_at:
            self._refresh_at = now + _REFRESH_S
            self._written.clear()
            self._write_factors.clear()
        jobs = {"write": self._write}
        if now >= self._poll_at:
            self._poll_at = now + self._settings.poll_s
            jobs["read"] = self._read
        for name, job in jobs.items():
            if not await self._connect():
                self.fault = f"no connection to {self.name}"
                await asyncio.sleep(_REFRESH_S)
                return
            try:
                self._problems[name] = await job()
            except Exception as error:  # A reply that cannot be parsed raises all sorts.
                self._client.close()
                self._problems[name] = [f"no usable answer ({first_line(error).split(',')[0]}). Check the unit"]
        problems = dict.fromkeys(problem for found in self._problems.values() for problem in found)
        self.fault = f"{self.name}: {'; '.join(problems)}" if problems else None

    async def _connect(self) -> bool:
        try:
            return self._client.connected or await self._client.connect()
        except Exception:  # A host name that cannot even be looked up, for one.
            return False

    async def _read(self) -> list[str]:
        """Returns what is wrong."""
        words: dict[Span, list[int]] = {}
        problems = []
        waiting = list(self._requests)
        while waiting:
            group = waiting.pop(0)
            whole = covering(group)
            try:
                read = await self._read_span(whole)
            except _BadReply as bad:
                if len(group) > 1 and bad.code in (None, _ILLEGAL_ADDRESS, _ILLEGAL_VALUE):
                    # From now on one by one, which also shows whose fault it is.
                    alone = [[span] for span in group]
                    self._requests = [other for other in self._requests if other is not group] + alone
                    waiting += alone
                else:
                    problems.append(str(bad))
                continue
            words |= {span: read[span.start - whole.start : span.end - whole.start] for span in group}
        self._on_polled([self._number(register, words) for register in self._settings.inputs])
        return problems

    async def _read_span(self, span: Span) -> list[int]:
        read = getattr(self._client, f"read_{span.table}_registers")
        count = span.end - span.start
        reply = await read(span.start, count=count, device_id=self._settings.unit)
        _check(reply, f"read register {span.start}", function=3 if span.table == "holding" else 4)
        if len(reply.registers) != count:
            raise _BadReply(
                f"it answers a read of {count} registers at {span.start} with {len(reply.registers)}. "
                "Check the address and the type"
            )
        return reply.registers

    def _number(self, register: Register, words: dict[Span, list[int]]) -> float:
        value = value_span(register)
        scale = factor_span(register)
        if value not in words or (scale and scale not in words):
            return math.nan
        number = decode(words[value], register, register.word_order or self._settings.word_order, self._sunspec)
        return number * factor(words[scale][0]) if scale else number

    async def _write(self) -> list[str]:
        """Returns what is wrong."""
        problems = []
        for register in self._settings.outputs:
            if (value := self._set_point(register)) is not None:
                try:
                    await self._write_one(register, value)
                except (_BadReply, ValueError) as error:
                    problems.append(str(error))
        return problems

    async def _write_one(self, register: Register, value: float) -> None:
        if scale := factor_span(register):
            if scale not in self._write_factors:
                self._write_factors[scale] = factor((await self._read_span(scale))[0])
            if math.isnan(self._write_factors[scale]):
                raise _BadReply(f"its scale factor at {scale.start} is not implemented. Check the address")
            value /= self._write_factors[scale]
        words = encode(value, register, register.word_order or self._settings.word_order)
        if words == self._written.get(register.address):
            return
        function = register.function or self._settings.function
        unit = self._settings.unit
        if function == 6:
            reply = await self._client.write_register(register.address, words[0], device_id=unit)
        else:
            reply = await self._client.write_registers(register.address, words, device_id=unit)
        _check(reply, f"write register {register.address}", function)
        self._written[register.address] = words


def _check(reply: Any, action: str, function: int) -> None:
    if reply.isError():
        code = reply.exception_code
        meaning = f": {_EXCEPTIONS[code]}" if code in _EXCEPTIONS else ""
        raise _BadReply(f"it refuses to {action}, with exception {code}{meaning}", code)
    if reply.function_code != function:
        raise _BadReply(f"asked to {action} with function {function}, it answers with function {reply.function_code}")
