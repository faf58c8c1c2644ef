"""Checks that every device feeds, and is fed from, something that the site has."""

from collections.abc import Collection, Mapping, Sequence

from ..errors import suggest
from ..fields import Conflict, Place
from .devices import ACK, CLOCK, MEASURED, Input, Modbus, Villas


def check_wiring(
    inputs: Sequence[Input],
    gateways: Mapping[str, Sequence[Villas | Modbus]],
    topics: Collection[str],
    set_points: Collection[str],
) -> None:
    """`topics` are the site's measurements, and `set_points` the signals that can go out. Raises Conflict."""
    feeds: list[tuple[Place, str, list[str]]] = []
    heard: set[tuple[str, str, str]] = set()
    for index, one in enumerate(inputs):
        feeds += [(("inputs", index, "feeds"), one.feeds, list(one.picks))] * len(one.signs)
        if twice := heard & (own := {(one.feeds, topic, str(one.picks)) for topic in one.signs}):
            raise Conflict(("inputs", index), f"{min(twice)[1]} would count twice for {one.feeds}. Remove one table")
        heard |= own
    for table, devices in gateways.items():
        for index, device in enumerate(devices):
            spare = ("", CLOCK, ACK) if isinstance(device, Villas) else ()
            wires = [wire for wire in device.inputs if wire.signal not in spare[:2]]
            for topic in dict.fromkeys(wire.topic for wire in wires):
                first = next(wire for wire in wires if wire.topic == topic)
                place = (table, index, "inputs", device.inputs.index(first))  # pyright: ignore[reportArgumentType]
                feeds.append((place, topic, [wire.field for wire in wires if wire.topic == topic]))
            for number, wire in enumerate(device.outputs):
                if wire.signal not in (*set_points, *spare[::2]):
                    cure = suggest(wire.signal, set_points)
                    raise Conflict((table, index, "outputs", number), f"there is no signal '{wire.signal}'; {cure}")

    for place, topic, fields in feeds:
        if topic not in topics:
            raise Conflict(place, f"'{topic}' is no measurement of the site; {suggest(topic, topics)}")
        needed, optional = MEASURED[topic.partition("/")[0]]
        if wrong := set(fields) - {*needed, *optional}:
            raise Conflict(place, f"{topic} has no {min(wrong)}; {suggest(min(wrong), needed + optional)}")
        others = [other for _, fed, other in feeds if fed == topic]
        if not any(all(field in other for other in others) for field in needed):
            raise Conflict(place, f"everything that feeds {topic} must give {' or '.join(needed)}, and the same one")
        if sum(other.count("speed_m_s") for other in others) > 1:
            raise Conflict(place, f"{topic} has two wind speeds, and speeds do not add up. Keep one")
