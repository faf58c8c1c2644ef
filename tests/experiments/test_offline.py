"""A replay leaves out checks and messages that nobody waits for. What it does make must be as if it had not."""

import pytest

from gridtick.experiments.offline import VirtualSite
from gridtick.experiments.scenario import load_scenario
from gridtick.protocols import Packet
from gridtick.protocols.messages import Dispatch, GridState
from gridtick.protocols.mqtt.topics import Topics


def played(site, duration, publishes_grid=True):
    scenario = load_scenario(site, None, duration=duration)
    packets = []
    field = scenario.make_field(lambda _: None)
    virtual = VirtualSite(scenario, field, None, packets.append, packets.append, publishes_grid=publishes_grid)
    virtual.finish()
    return virtual, [packet.body for packet in packets]


@pytest.mark.parametrize(
    ("site", "duration", "kinds"),
    [
        ("ieee33", "5m", {"dispatch", "meter", "wind", "pool"}),
        ("field33", "15s", {"dispatch", "meter", "wind", "pool", "battery", "head"}),
    ],
)
def test_a_message_that_was_not_checked_equals_one_that_is(site, duration, kinds):
    _, messages = played(site, duration)
    assert {message.kind for message in messages} >= kinds
    for message in messages:
        given = {name: getattr(message, name) for name in message.model_fields_set}
        checked = type(message)(**given)
        assert message == checked
        assert message.model_dump_json(exclude_unset=True) == checked.model_dump_json(exclude_unset=True)


def test_a_dispatch_is_encoded_as_any_other_message_is():
    _, messages = played("field33", "15s")
    topics = Topics.of_daemon(load_scenario("field33", None, duration="15s").site)
    orders = [message for message in messages if isinstance(message, Dispatch)]
    assert len({frozenset(order.model_fields_set) for order in orders}) >= 4  # Buyer, pool, battery and operator.
    for order in orders:
        expected = "gridtick/field33/dispatch/one", order.model_dump_json(exclude_unset=True)
        assert topics.encode(Packet("one", order)) == expected


def test_a_power_flows_message_is_the_same_when_it_is_made_late():
    eager, published = played("ieee33", "5m")
    lazy, rest = played("ieee33", "5m", publishes_grid=False)
    states = [message for message in published if isinstance(message, GridState)]
    assert lazy.stepper.grid() == eager.stepper.grid() == states[-1] != states[-2]
    assert rest == [message for message in published if not isinstance(message, GridState)]
