"""Finds when a head reading was really taken, where its stamp is its arrival or comes from a clock that is wrong.

At the right time, the devices' own moves leave no trace in the head power with no market, which is then at its
smoothest. At a wrong one they feed back, and the loop would oscillate.
"""

import math
from collections.abc import Callable, Sequence

_AGES_S = (0.0, 0.1, 0.2, 0.35, 0.5, 0.75, 1.0, 1.5, 2.0)  # On arrival. These are tried beside the stamp.
_EVERY_S = 0.09
_MEMORY_S = 5.0
_CLEARLY_BETTER = 0.6

Moves = Callable[[Sequence[float]], list[float]]  # By how much the market had lowered head power at each time.


class ReadingTime:
    def __init__(self) -> None:
        self._choice = 0  # The stamp, or else one more than the index of an age.
        self._sampled_s = -math.inf
        self._moves_kw: list[float] = []  # At each time that is tried for this reading, if it is to be sampled.
        self._last_kw: list[float] = []
        self._roughness = [0.0] * (1 + len(_AGES_S))

    @property
    def doubt_s(self) -> float:
        """How far off the time that it gives may be."""
        return 0.1 + _AGES_S[self._choice - 1] if self._choice else 0.0

    def moved_kw(self, ts: float, now_s: float, moves_kw: Moves) -> float:
        """The market's move at the time when a reading with this stamp was taken."""
        times_s = [ts, *[now_s - age_s for age_s in _AGES_S]]
        if now_s - self._sampled_s < _EVERY_S:
            self._moves_kw = []
            return moves_kw([times_s[self._choice]])[0]
        self._moves_kw = moves_kw(times_s)
        return self._moves_kw[self._choice]

    def sample(self, now_s: float, kw: float) -> None:
        """Judge the times by that reading."""
        if not self._moves_kw:
            return
        kept = math.exp(-min(now_s - self._sampled_s, 0.25) / _MEMORY_S)
        untraded_kw = [kw + moved_kw for moved_kw in self._moves_kw]
        roughness = self._roughness
        for index, before_kw in enumerate(self._last_kw):
            change_kw = untraded_kw[index] - before_kw
            roughness[index] = kept * roughness[index] + change_kw * change_kw
        self._sampled_s = now_s
        self._last_kw = untraded_kw
        least = min(self._roughness)
        if self._roughness[0] * _CLEARLY_BETTER <= least:
            self._choice = 0
        elif least < _CLEARLY_BETTER * self._roughness[self._choice]:
            self._choice = self._roughness.index(least)
