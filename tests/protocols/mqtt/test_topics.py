import json
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridtick.protocols import InputError, Packet
from gridtick.protocols.messages import Dispatch
from gridtick.protocols.mqtt.broker import Broker
from gridtick.protocols.mqtt.topics import Rejected, Topics
from rig import T0, Bench


def decode(site, topic, payload):
    return Topics.of_daemon(site).decode(f"gridtick/ieee33/{topic}", payload, T0)


@pytest.mark.parametrize("ts", ["1700002800", '"2023-11-14T23:00:00Z"', '"2023-11-15t00:00:00.000+01:00"'])
def test_times_are_rfc_3339_or_unix_seconds_and_unknown_fields_are_ignored(site, ts):
    address, body = decode(site, "meter/2", b'{"ts": %s, "p_kw": 5, "maker": "x"}' % ts.encode())
    assert (address, body.ts, body.p_kw) == ("2", T0, 5)


@pytest.mark.parametrize(
    ("topic", "payload", "reason"),
    [
        *[("meter/2", bad, "malformed") for bad in (b"", b"\xff", b"[]", b"5", b"{}", b"[" * 5000, b'{"p_kw": true}')],
        *[("meter/2", b'{"p_kw": %s}' % bad, "not_finite") for bad in (b"NaN", b"-Infinity", b"1e999")],
        ("meter/2", b'{"p_kw": 1, "ts": "2023-11-14T23:00:00"}', "malformed"),
        ("meter/2", b'{"p_kw": 1, "ts": 1800000000}', "from_the_future"),
        ("meter/2", b" " * 70_000, "too_large"),
        ("meter/0", b'{"p_kw": 1}', "unknown_participant"),
        ("wind/dc31", b'{"speed_m_s": 1}', "unknown_participant"),
        ("wind/wind2", b'{"speed_m_s": -1}', "malformed"),
        ("wind/wind2", b'{"speed": 1}', "malformed"),
        ("bid/wind2", b'{"price_per_mwh": -5}', "malformed"),
        ("price", b'{"shortfall_per_mwh": 1, "surplus_per_mwh": 2}', "malformed"),
        ("price", b'{"day_ahead_per_mwh": 1, "surplus_per_mwh": 2}', "malformed"),
        ("price", b'{"day_ahead_per_mwh": 1, "start": 9, "end": 9}', "malformed"),
        ("contract/wind2", b'{"contract_kw": 1, "start": "2023-11-14T22:00:00Z"}', "too_late"),
        ("event/home", b"{}", "unknown_participant"),
        ("bid/dc31", b'{"price_per_mwh": -5, "quantity_kw": 1}', "wrong_side"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_bad_message_is_rejected_with_its_reason(site, topic, payload, reason):
    with pytest.raises(Rejected) as rejected:
        decode(site, topic, payload)
    assert rejected.value.reason == reason


def test_a_dispatch_reads_back_and_has_only_its_own_fields(site):
    packet = Packet("wind2", Dispatch(ts=T0, cycle=7, valid_for_s=5, price_per_mwh=150, covered_kw=10))
    topic, payload = Topics.of_daemon(site).encode(packet)
    assert topic == "gridtick/ieee33/dispatch/wind2"
    assert set(json.loads(payload)) == {"ts", "cycle", "valid_for_s", "price_per_mwh", "covered_kw"}
    assert Topics.of_field(site).decode(topic, payload.encode(), T0) == packet


def test_no_message_that_gets_through_can_stop_a_cycle(site):
    bench = Bench(site)
    value = st.sampled_from([0, 1e-300, 1e6, -1e6, 1e7, -1e7, 5, -5, 120]) | st.floats(-200, 200) | st.floats()
    fields = dict.fromkeys(["p_kw", "speed_m_s", "price_per_mwh", "quantity_kw", "busy_servers"], value)
    topics = st.sampled_from(["meter/2", "meter/31", "wind/wind2", "bid/wind4", "bid/dc31", "pool/dc31"])

    @given(topics, st.fixed_dictionaries(fields, optional={"ts": value, "q_kvar": value}))
    def check(topic, body):
        with suppress(Rejected):
            bench.send(*decode(site, topic, json.dumps(body).encode()))
        bench.now_s += 0.01
        outputs = bench.controller.step(round(bench.now_s * 100))
        assert bench.controller.solver_fault is None
        assert all(np.isfinite(output.body.price_per_mwh) for output in outputs if isinstance(output, Packet))

    check()


def test_broker_urls():
    assert str(Broker.parse("localhost")) == "mqtt://localhost:1883"
    assert str(Broker.parse("mqtt://[::1]:7")) == "mqtt://[::1]:7"
    for bad in ("http://localhost", "mqtt://localhost:port", "mqtt://"):
        with pytest.raises(InputError, match="mqtt://HOST:PORT"):
            Broker.parse(bad)
