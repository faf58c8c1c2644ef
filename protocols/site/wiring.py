"""Checks that every device feeds, and is fed from, something that the site has."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from ..errors import suggest
from ..fields import Conflict, Place
from .devices import ACK, CLOCK, MEASURED, Input, Modbus, Villas


class _Feed(NamedTuple):
    """One part of a topic's sum, and the place in the site file that makes it."""

    place: Place
    topic: str
    fields: list[str]


def check_wiring(
    inputs: Sequence[Input],
    gateways: Mapping[str, Sequence[Villas | Modbus]],
    topics: Collection[str],
    set_points: Collection[str],
) -> None:
    """`topics` are the site's measurements, and `set_points` the signals that can go out. Raises Conflict."""
    if "dispatch/operator/target_kw" in set_points:
        topics = [*topics, "target"]
    feeds = list(_feeds_of_inputs(inputs))
    for table, devices in gateways.items():
        for index, device in enumerate(devices):
            feeds += _feeds_of_wires((table, index, "inputs"), device)
            _check_outputs((table, index, "outputs"), device, set_points)
    for feed in feeds:
        _check_feed(feed, [other.fields for other in feeds if other.topic == feed.topic], topics)


def _feeds_of_inputs(inputs: Sequence[Input]) -> Iterator[_Feed]:
    heard: set[tuple[str, str, str]] = set()
    for index, one in enumerate(inputs):
        power = str([one.p_kw, one.speed_m_s, one.busy_servers])
        for topic in one.signs:
            if (one.feeds, topic, power) in heard:
                raise Conflict(("inputs", index), f"{topic} would count twice for {one.feeds}. Remove one table")
            heard.add((one.feeds, topic, power))
            yield _Feed(("inputs", index, "feeds"), one.feeds, list(one.picks))


def _feeds_of_wires(place: Place, device: Villas | Modbus) -> list[_Feed]:
    passed_over = ("", CLOCK) if isinstance(device, Villas) else ()
    feeds: dict[str, _Feed] = {}
    for index, wire in enumerate(device.inputs):
        if wire.signal not in passed_over:
            feed = feeds.setdefault(wire.topic, _Feed((*place, index), wire.topic, []))
            feed.fields.append(wire.field)
    return list(feeds.values())


def _check_outputs(place: Place, device: Villas | Modbus, set_points: Collection[str]) -> None:
    also = ("", ACK) if isinstance(device, Villas) else ()
    for index, wire in enumerate(device.outputs):
        if wire.signal not in set_points and wire.signal not in also:
            raise Conflict((*place, index), f"there is no signal '{wire.signal}'; {suggest(wire.signal, set_points)}")


def _check_feed(feed: _Feed, parts: list[list[str]], topics: Collection[str]) -> None:
    """`parts` has the fields of everything that feeds the same topic."""
    place, topic, fields = feed
    if topic == "target" and topic not in topics:
        raise Conflict(place, 'the site has no use for a target. Set head = "follow" or "cap" under [operator]')
    if topic not in topics:
        raise Conflict(place, f"'{topic}' is no measurement of the site; {suggest(topic, topics)}")
    needed, others = MEASURED[topic.partition("/")[0]]
    if wrong := set(fields) - {*needed, *others}:
        raise Conflict(place, f"{topic} has no {min(wrong)}; {suggest(min(wrong), needed + others)}")
    if not any(all(field in part for part in parts) for field in needed):
        raise Conflict(place, f"everything that feeds {topic} must give {' or '.join(needed)}, and the same one")
    if sum(part.count("speed_m_s") for part in parts) > 1:
        raise Conflict(place, f"{topic} has two wind speeds, and speeds do not add up. Keep one")
    if "stored_kwh" in others and "stored_kwh" not in fields:
        raise Conflict(
            place, f"{topic} also needs stored_kwh. For a state of charge in percent, its scale is capacity_kwh / 100"
        )
    if "export_kwh" in fields and "energy_kwh" not in fields:
        raise Conflict(place, f"{topic} has export_kwh, which counts only beside energy_kwh. Give both")
