"""Reads one [[inputs]] table: each of its topics, their sum, and its sign."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ..mqtt.topics import Rejected
from ..site.devices import MAIN_FIELDS, Input
from .payloads import Picker
from .ranges import ANY_PART, checked
from .totals import Total, Values

_SIGNED = (*MAIN_FIELDS, "q_kvar")
_MOST_VOTES = 3


@dataclass
class _Source:
    """What is read from one topic."""

    pickers: dict[str, Picker] = field(default_factory=dict)
    subtracted: bool = False


class InputReader:
    """`on_bad_field` is told of each optional field that is there and cannot be used."""

    def __init__(self, settings: Input, stale_after_s: float, on_bad_field: Callable[[str, Rejected], None]) -> None:
        self.settings = settings
        self._on_bad_field = on_bad_field
        self._has_export = settings.export_kwh is not None
        self._register_sign = _RegisterSign()
        self._sources = {topic: _Source(subtracted=sign != settings.sign) for topic, sign in settings.signs.items()}
        for name, pick in settings.picks.items():
            for topic in settings.filled_in(pick.topic) or settings.signs:
                self._sources.setdefault(topic, _Source()).pickers[name] = Picker(pick)
        self._total = Total(settings.feeds, stale_after_s)
        for topic, source in self._sources.items():
            self._total.expect(topic, topic, list(source.pickers))

    def read(self, topic: str, document: Any, now_s: float) -> Values | None:
        """The table's values after this payload, or None while another of its topics is awaited. Raises Rejected."""
        source = self._sources[topic]
        values = self._pick(topic, source, document)
        if source.subtracted:
            values = self._reversed_registers(_negated(values))
        total = self._total.add(topic, values, now_s)
        if total is None or self.settings.sign == 1:
            return total
        if self._register_sign.follows_the_power(total):
            total = self._reversed_registers(total)
        return _negated(total)

    def keep(self, topic: str, document: Any, now_s: float) -> None:
        """Take a payload that has no power, for the next sum."""
        self._total.keep(topic, self._pick(topic, self._sources[topic], document), now_s)

    def _pick(self, topic: str, source: _Source, document: Any) -> Values:
        """An optional field that is null or absent is left out in silence."""
        values = {}
        for name, picker in source.pickers.items():
            try:
                values[name] = picker.value(document)
            except Rejected as rejected:
                if name in MAIN_FIELDS:
                    raise
                if rejected.reason != "no_value":
                    self._on_bad_field(topic, rejected)
        return checked(values, ANY_PART, lambda rejected: self._on_bad_field(topic, rejected))

    def _reversed_registers(self, values: Values) -> Values:
        """As seen from the other side: what flowed in flowed out."""
        if "energy_kwh" not in values:
            return values
        if self._has_export:
            return values | {"energy_kwh": values.get("export_kwh", 0.0), "export_kwh": values["energy_kwh"]}
        return values | {"energy_kwh": -values["energy_kwh"]}


def _negated(values: Values) -> Values:
    return {name: 0.0 - value if name in _SIGNED else value for name, value in values.items()}


class _RegisterSign:
    """Under `sign = -1`, finds whether a device's registers share the sign of its power.

    One that counts consumption as negative power most often has an ordinary rising register, which must be left alone.
    But a reversed clamp's, or a generator's, moves with its power, and is reversed with it. Each move of the register
    while the power kept one sign is a vote, and only the last few count, so a reset does not decide it.
    """

    def __init__(self) -> None:
        self._votes = 0
        self._net_kwh: float | None = None
        self._power_signs: set[bool] = set()

    def follows_the_power(self, values: Values) -> bool:
        """`values` are as the device gives them."""
        power_signs = {values["p_kw"] > 0} if values.get("p_kw") else set()
        self._power_signs |= power_signs
        if "energy_kwh" not in values:
            return False
        net_kwh = values["energy_kwh"] - values.get("export_kwh", 0.0)
        if net_kwh != self._net_kwh:
            if self._net_kwh is not None and len(self._power_signs) == 1:
                agrees = (net_kwh > self._net_kwh) in self._power_signs
                self._votes = min(self._votes + 1, _MOST_VOTES) if agrees else max(self._votes - 1, -_MOST_VOTES)
            self._net_kwh = net_kwh
            self._power_signs = power_signs
        return self._votes > 0 if self._votes else values["energy_kwh"] < 0
