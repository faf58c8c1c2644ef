"""Which inputs are past their staleness limit."""

import math
from collections.abc import Iterable

from ....protocols import Site


class Freshness:
    """`heard_s` has each input's latest time. One that has never been heard is not stale."""

    def __init__(self, site: Site, topics: Iterable[str]) -> None:
        self._limit_s = {topic: site.staleness.of(topic) for topic in topics}
        self.heard_s: dict[str, float] = {}
        self._stale: set[str] = set()
        self._unchanged_until_s = math.inf

    @property
    def stale(self) -> list[str]:
        return [topic for topic in self._limit_s if topic in self._stale] if self._stale else []

    def is_stale(self, topic: str) -> bool:
        return topic in self._stale

    def hear(self, topic: str, ts: float) -> bool:
        """Returns whether this is the input's latest time."""
        is_latest = ts >= self.heard_s.get(topic, ts)
        if is_latest:
            self.heard_s[topic] = ts
        ends_s = -math.inf if topic in self._stale else ts + self._limit_s[topic]
        if ends_s < self._unchanged_until_s:
            self._unchanged_until_s = ends_s
        return is_latest

    def advance(self, now_s: float) -> set[str] | None:
        """Returns the topics that have gone stale or come back, and those that are stale though just heard."""
        if now_s <= self._unchanged_until_s:
            return None
        ends_s = {topic: ts + self._limit_s[topic] for topic, ts in self.heard_s.items()}
        before = self._stale
        self._stale = {topic for topic, end_s in ends_s.items() if end_s < now_s}
        self._unchanged_until_s = min((end_s for end_s in ends_s.values() if end_s >= now_s), default=math.inf)
        return before | self._stale
