"""Fast input with no socket: the framing, the thinning of a flood, and the merging that keeps energy."""

import io
import json
from collections import Counter
from itertools import pairwise
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridtick.daemon.service.feed import Feed
from gridtick.daemon.service.ledger_writer import LatestPayloads
from gridtick.protocols import Packet
from gridtick.protocols.messages import HeadReading, Target, WindSample
from gridtick.protocols.mqtt.broker import Broker
from gridtick.protocols.mqtt.connection import Connection, Events, Login
from gridtick.protocols.mqtt.frames import Incoming, Outgoing, Splitter, acknowledgement, publish_packet
from gridtick.protocols.mqtt.intake import Intake, Losses
from gridtick.protocols.mqtt.merging import Merger, Sample
from gridtick.protocols.mqtt.topics import Topics
from rig import T0


def test_a_publish_packet_is_as_the_standard_lays_it_out():
    assert publish_packet(Outgoing("a/b", "hi", retain=True), 10) == b"\x33\x09\x00\x03a/b\x00\x0ahi"
    assert publish_packet(Outgoing("t", "x" * 318))[:3] == b"\x30\xc1\x02"  # 321 is the standard's own example.


@given(st.lists(st.tuples(st.sampled_from([0, 1, 120, 124, 125, 20_000]), st.integers(0, 65_535))), st.randoms())
def test_a_stream_gives_the_same_messages_wherever_it_is_cut(shapes, dice):
    sent = [Incoming("é", b"x" * size, False, packet_id) for size, packet_id in shapes]
    stream = b"".join(publish_packet(Outgoing("é", "x" * size), number) + acknowledgement(7) for size, number in shapes)
    splitter, messages, others = Splitter(), [], []
    while stream:
        cut = dice.choice([1, 1, 2, 3, 130, 30_000])
        some, more = splitter.split(stream[:cut])
        messages += some
        others += more
        stream = stream[cut:]
    assert (messages, others) == (sent, [acknowledgement(7)] * len(sent))


async def test_a_connection_is_behind_from_when_a_flood_outlasts_a_burst_until_it_has_caught_up():
    packet = publish_packet(Outgoing("t", "x" * 1000))
    waiting = io.BytesIO(packet * 6000)
    heard = []
    events = Events(heard.extend, print, print, print)
    connection = Connection(Broker("127.0.0.1", 1883), Login("id", False, None, 5, 5), events)
    connection._paho.socket = lambda: SimpleNamespace(recv=waiting.read)  # Nothing is opened.
    behind_at_mb = []
    while len(heard) < 6000:
        connection.read()
        if connection.is_behind:
            behind_at_mb.append(waiting.tell() / 1e6)
    assert (round(behind_at_mb[0]), round(behind_at_mb[-1]), connection.is_behind) == (4, 6, False)


def read(topics, *messages):
    losses = Losses(logs=False)
    incoming = [Incoming(f"gridtick/ieee33/{topic}", json.dumps(body).encode()) for topic, body in messages]
    return Intake(topics, losses, {}, guards=True).read(incoming, T0), losses


def test_a_flood_is_thinned_unread_and_hides_neither_another_topic_nor_its_own_last_good_sample(site):
    flood = [("wind/wind2", {"p_kw": kw / 100}) for kw in range(1000)]
    flood.insert(500, ("wind/wind6", {"p_kw": 1}))
    packets, losses = read(Topics.of_daemon(site), *flood, *[("wind/wind2", "junk")] * 10)
    assert [address for address, _ in packets].count("wind6") == 1
    assert (packets[-1].body.p_kw, len(packets) < 10) == (9.99, True)
    assert (len(packets) + losses.merged["wind/wind2"], losses.dropped) == (1001, {"malformed": 10})
    assert losses.losing == ["wind/wind2: malformed"]


def test_the_ledger_reads_every_billed_sample_and_only_what_cannot_be_merged_is_too_fast(site):
    packets, losses = read(Topics.of_ledger(site), *[("meter/2", {"p_kw": 1})] * 3000)
    assert (len(packets), losses.dropped, losses.losing) == (3000, {}, [])
    _, losses = read(Topics.of_ledger(site), *[("price", {"day_ahead_per_mwh": 1})] * 10_000)
    assert list(losses.dropped) == ["too_fast"]


def energy(points, start_s, end_s):
    """Each power holds until the next."""
    spans = pairwise([*points, (end_s, 0.0)])
    return sum(kw * max(0.0, min(until, end_s) - max(ts, start_s)) for (ts, kw), (until, _) in spans)


@given(
    st.lists(st.tuples(st.sampled_from([0, 0.001, 0.001, 0.03, 0.7, 90]), st.floats(-500, 500), st.booleans())),
    st.booleans(),
)
def test_merging_keeps_the_energy_of_every_second_and_the_register_of_each_instant(steps, holds_back):
    merger, now_s, sent, kept = Merger(Counter()), 0.0, [], []
    for step_s, kw, drains in steps:
        now_s += step_s
        sent.append((now_s, kw))
        merger.add("m", Sample(now_s, now_s, {"p_kw": kw, "energy_kwh": now_s}))
        if drains:
            kept += [one for _, samples in merger.drain(now_s // 1 if holds_back else None) for one in samples]
    kept += [one for _, samples in merger.drain() for one in samples]
    merged = [(one.ts, one.values["p_kw"]) for one in kept]
    for second in {ts // 1 for ts, _ in sent}:
        assert energy(merged, second, second + 1) == pytest.approx(energy(sent, second, second + 1), abs=1e-6)
    assert all(one.values["energy_kwh"] == one.ts for one in kept)
    assert (merged[-1:], len(kept) + merger.merged["m"]) == (sent[-1:], len(sent))


def test_a_backlog_of_slow_readings_is_kept_whole_and_a_fast_second_becomes_two():
    merger = Merger(Counter())
    for number in range(1000):
        merger.add("slow", Sample(T0, T0 - 1000 + number, {"p_kw": number}))
        merger.add("fast", Sample(T0, T0 - 1 + number / 1000, {"p_kw": number}))
    kept = dict(merger.drain())
    assert [one.values["p_kw"] for one in kept["slow"]] == list(range(1000))
    assert [one.values["p_kw"] for one in kept["fast"]] == [pytest.approx(499, abs=0.01), 999]


def test_undated_samples_that_arrive_together_all_count():
    merger = Merger(Counter())
    for batch in range(101):  # In tens, of which the last is never like the rest.
        for kw in [100.0] * 9 + [0.0]:
            merger.add("m", Sample(T0 + batch / 100, None, {"p_kw": kw}))
    merged = [(one.ts, one.values["p_kw"]) for one in dict(merger.drain())["m"]]
    assert energy(merged, T0, T0 + 1) == pytest.approx(90, rel=0.002)


class Inputs(list):
    def receive(self, packet, _now_s):
        self.append(packet.body)


def test_the_controller_gets_the_first_sample_at_once_and_the_newest_before_the_cycle(site):
    merged, got = Counter(), Inputs()
    feed = Feed(got, LatestPayloads(site), merged)
    for age_s, kw in ((0.009, 1), (0.005, 2), (0.002, 3), (60, 4)):
        feed.offer(Packet("wind2", WindSample(ts=T0 - age_s, p_kw=kw)), T0)
    feed.offer(Packet("", HeadReading(ts=T0 - 0.004, p_kw=5)), T0)
    for hour in range(3):
        feed.offer(Packet("", Target(start=T0 + 3600 * hour, p_kw=6)), T0)
    assert ([body.p_kw for body in got], got[1].ts) == ([1, 5, 6, 6, 6], T0 - 0.004)
    feed.release()
    assert (got[-1].p_kw, merged) == (3, {"wind/wind2": 2})
