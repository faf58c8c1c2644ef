"""The feeder's operator: the target that it has announced, and its meter at the head."""

import math
from collections.abc import Callable

from ...market.bounds import lesser, within
from ...protocols import Packet, Site
from ...protocols.fields import MAX_KW
from ...protocols.messages import Dispatch, HeadReading
from ...protocols.site.simulation import HeadMeterKeys
from ...protocols.trusted import maker_of
from ..agenda import Packets
from ..message_delay import Outbox
from ..signals import TOLERANCE_S, Response, next_tick
from ..weather.sources import random_for

_reading = maker_of(HeadReading)


class SimulatedOperator:
    """Keeps what head power is judged against. `target` is NaN while there is none."""

    def __init__(self, site: Site, start_s: float) -> None:
        keys = site.operator
        fixed_kw = keys.target_kw if keys.head != "off" and keys.target is None else None
        self.target = Response(math.nan if fixed_kw is None else fixed_kw, start_s)
        self.standing = Response(0.0, start_s)
        self.responses = [self.target, self.standing]

    def obey(self, command: Dispatch, now_s: float) -> None:
        self.target.aim(now_s, math.nan if command.target_kw is None else command.target_kw)
        self.standing.aim(now_s, command.standing_kw or 0.0)


class HeadMeter:
    """`head_kw` gives the true power at an instant."""

    def __init__(self, keys: HeadMeterKeys, seed: int, start_s: float, head_kw: Callable[[float], float]) -> None:
        self._keys = keys
        self._period_s, self._delay_s = 1 / keys.hz, keys.delay_ms / 1000
        self._head_kw = head_kw
        self._random = random_for(seed, "head")
        self._faulty_from_s = start_s + keys.fault_after_s - TOLERANCE_S
        self._faulty_to_s = self._faulty_from_s + (keys.fault_for_s or math.inf)
        self._last_kw: float | None = None
        self._outbox = Outbox()
        self.due_s = self._sample_due_s = start_s

    @classmethod
    def of(cls, site: Site, start_s: float, head_kw: Callable[[float], float]) -> "HeadMeter | None":
        """An operator that acts on head power has a perfect meter, unless the site file describes another."""
        keys = site.simulation.head
        if keys is None and (site.operator.head != "off" or site.operator.max_export_kw is not None):
            keys = HeadMeterKeys()
        return cls(keys, site.simulation.seed, start_s, head_kw) if keys and keys.hz else None

    def act(self, now_s: float) -> Packets:
        packets: Packets = []
        if self._sample_due_s <= now_s:
            self._sample_due_s = next_tick(now_s, self._period_s)
            if (kw := self._sample(now_s)) is not None:
                kw = round(within(kw, -MAX_KW, MAX_KW) * 1e4) / 1e4
                packet = Packet("", _reading({"ts": now_s, "p_kw": kw} if self._keys.timestamps else {"p_kw": kw}))
                if self._delay_s:
                    self._outbox.put(packet, now_s + self._delay_s)
                else:
                    packets.append(packet)
        packets += self._outbox.take(now_s)
        self.due_s = lesser(self._sample_due_s, self._outbox.due_s)
        return packets

    def _sample(self, now_s: float) -> float | None:
        fault = self._keys.fault if self._faulty_from_s <= now_s < self._faulty_to_s else None
        if fault == "silent":
            return None
        if fault != "stuck" or self._last_kw is None:
            self._last_kw = self._head_kw(now_s) + self._keys.noise_kw * self._random.standard_normal()
        if fault == "reversed":
            return -self._last_kw
        return self._keys.fault_scale * self._last_kw if fault == "scaled" else self._last_kw
