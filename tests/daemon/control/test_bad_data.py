"""Stale, repeated and wrong inputs, pools that do not deliver, and a field that misbehaves, in virtual time."""

import json
import random
from contextlib import closing

import numpy as np
import pytest

from gridtick.daemon.books.books import Books
from gridtick.daemon.books.ledger import Ledger
from gridtick.daemon.books.metering import metered_kwh
from gridtick.daemon.books.records import Reading
from gridtick.experiments.offline import replay
from gridtick.experiments.scenario import Scenario
from gridtick.protocols import InputError
from gridtick.protocols.messages import Bid, MeterReading, PoolReport
from gridtick.protocols.mqtt.topics import Rejected, Topics
from gridtick.simulators import Field
from rig import T0, Bench, calm, invoke_json, keep_books, query, site_with, trace_of


def report(bench, busy):
    bench.send("dc31", PoolReport(busy_servers=busy, p_kw=1400 + busy / 10))


def test_a_stale_buyer_leaves_gently_unless_its_limit_is_off():
    bench = Bench(site_with(staleness={"wind_s": 30, "topics": {"wind/wind6": 0}}), ageing=True)
    bench.calm()
    bench.run(40)
    assert [bench.last(buyer).covered_kw for buyer in ("wind2", "wind4", "wind6")] == [0, 0, 60]
    assert bench.controller.stale_inputs == ["wind/wind2", "wind/wind4"]
    assert abs(np.diff([order.busy_servers for order in bench.sent("dc31")])).max() <= 100
    bench.wind(wind2=0)
    bench.run(1)
    assert (bench.last("wind2").covered_kw, bench.controller.stale_inputs) == (100, ["wind/wind4"])


def test_a_stale_meter_is_estimated_and_marked_and_a_stale_pool_leaves():
    bench = Bench(site_with(staleness={"meter_s": 30, "pool_s": 100}), ageing=True)
    bench.calm()
    bench.send(18, MeterReading(p_kw=500))
    report(bench, 10_000)
    bench.run(10)
    assert (bench.grid.buses[17].p_kw, 18 in bench.grid.estimated_meters) == (500, False)
    bench.run(60)
    assert (bench.grid.buses[17].p_kw, 18 in bench.grid.estimated_meters) == (90, True)
    assert bench.last("dc31").reduction_kw > 190
    bench.run(40)
    assert bench.last("dc31").reduction_kw == 0


def test_an_older_bid_does_not_replace_a_newer_one(site):
    bench = Bench(site)
    bench.calm()
    bench.send("dc31", Bid(ts=T0, price_per_mwh=300, quantity_kw=50))
    bench.send("dc31", Bid(ts=T0 - 5, price_per_mwh=300, quantity_kw=20))
    bench.run(1)
    assert bench.last("dc31").reduction_kw == 50


def test_a_pool_that_ignores_dispatch_is_out_for_longer_each_time_and_is_not_paid(site, ledger):
    bench, sold_at = Bench(site), []
    bench.calm()
    for second in range(0, 240, 10):
        report(bench, 10_000)
        bench.run(10)
        sold_at += [second] * (bench.last("dc31").reduction_kw > 0)
    assert sold_at == [0, 70, 200]
    assert bench.controller.not_following == ["dc31"]
    statements = {s.account: s for s in keep_books(site, ledger, bench.close(), T0 + 4000)}
    assert statements["dc31"].undelivered_kwh == pytest.approx(30 * 197 / 3600, rel=0.03)
    assert [statements[name].lines["trades"] for name in ("dc31", "wind2", "operator")] == [0, 0, 0]

    for _ in range(40):
        report(bench, bench.last("dc31").busy_servers)
        bench.run(10)
    assert (bench.controller.not_following, bench.last("dc31").reduction_kw > 195) == ([], True)


def test_half_the_delivery_earns_half_the_pay_and_costs_the_buyers_half(site, ledger):
    readings = [Reading("pool/dc31", T0 + second, 2400 - 99.5) for second in range(0, 361, 60)]
    statements = {s.account: s for s in keep_books(site, ledger, calm(site, T0, 360) + readings, T0 + 4000)}
    assert statements["dc31"].total_micro == pytest.approx(-9.95 * 233_000, rel=1e-4)
    assert statements["wind4"].lines["trades"] == pytest.approx(6 * 0.16628, abs=0.01)


@pytest.mark.parametrize(
    "registers", [(999_999, 0.5, 1.5), (10, 900_000, 900_001), (10, 0, 1)], ids=["rollover", "leap", "reset"]
)
def test_where_a_register_cannot_be_right_the_power_counts(registers):
    readings = [Reading("meter/2", 60 * n, 90, kwh) for n, kwh in enumerate(registers)]
    assert metered_kwh(readings, np.array([0.0, 60]), np.array([60.0, 120]), 180, most_kw=2000) == pytest.approx(
        [1.5, 1]
    )


def test_a_register_bridges_hours_without_readings(site, ledger):
    bench = Bench(site)
    records = bench.controller.skip_to(round(T0 + 3 * 3600) * 100) + bench.controller.close(round(T0 + 3 * 3600) * 100)
    keep_books(site, ledger, [*records, Reading("meter/2", T0, 100, 0)], T0 + 3 * 3600 + 100)
    late = keep_books(site, ledger, [Reading("meter/2", T0 + 4 * 3600, 100, 280)], T0 + 4 * 3600)
    assert [(s.revision, s.metered_kwh, s.estimated) for s in late if s.account == "wind2"] == [(1, 70, False)] * 3


@pytest.mark.parametrize(
    ("topic", "body", "retained", "reason"),
    [
        ("meter/2", {"p_kw": 100_000}, False, "implausible"),
        ("pool/dc31", {"p_kw": 2_400_000, "busy_servers": 1}, False, "implausible"),
        ("wind/wind2", {"speed_m_s": 0}, True, "old_retained"),
        ("bid/dc31", {"price_per_mwh": 0}, True, "old_retained"),
        ("price", {"day_ahead_per_mwh": 1}, True, "old_retained"),
        ("wind/wind2", {"speed_m_s": 0, "ts": T0 - 9999}, True, None),  # Its age is known, so it is merely stale.
        ("wind/wind6", {"speed_m_s": 0}, True, None),  # It publishes only on change.
    ],
)
def test_implausible_and_old_retained_messages(topic, body, retained, reason):
    topics, found = Topics.of_daemon(site_with(staleness={"topics": {"wind/wind6": 0}})), None
    try:
        topics.decode(f"gridtick/ieee33/{topic}", json.dumps(body).encode(), T0, retained)
    except Rejected as rejected:
        found = rejected.reason
    assert found == reason


def test_ten_thousand_bad_messages_and_duplicates_change_no_statement(site, tmp_path):
    topics, dice = Topics.of_daemon(site), random.Random(1)

    def spoil(payload):
        body = json.loads(payload)
        key = next(key for key in ("p_kw", "speed_m_s") if key in body)
        wrong = [body | {key: value} for value in (float("nan"), float("inf"), 1e9, "5", None, [1])] + [
            body | {"ts": 3e9},
            [body],
        ]
        return dice.choice([*map(json.dumps, wrong), payload[: dice.randrange(len(payload))]])

    def statements(name, bad_each):
        bench, field, rejected = Bench(site), Field(site, trace_of([0, 3, 9, 2, 4]), T0), 0
        for _ in range(5):
            for packet in field.advance(bench.now_s):
                topic, payload = topics.encode(packet)
                for text in [payload, *[payload][:bad_each], *(spoil(payload) for _ in range(bad_each))] * (
                    packet.body.kind != "pool"
                ):
                    try:
                        bench.send(*topics.decode(topic, text.encode(), bench.now_s))
                    except Rejected:
                        rejected += 1
            bench.run(60)
        with closing(Ledger(tmp_path / name)) as ledger:
            return keep_books(site, ledger, bench.close(), T0 + 4000), rejected

    (clean, none), (spoilt, count) = statements("clean", 0), statements("spoilt", 56)
    assert (none, count) == (0, 5 * 36 * 56)
    assert spoilt == clean
    assert clean[3].traded_kwh < -5


def test_old_readings_go_and_the_statements_stay_and_still_verify(ledger):
    site = site_with(settlement={"keep_readings_days": 2})
    readings = [Reading("meter/2", T0 + second, 130) for second in range(0, 361, 60)]
    (first,) = [s for s in keep_books(site, ledger, calm(site, T0, 360) + readings, T0 + 4000) if s.account == "wind2"]
    assert keep_books(site, ledger, [], T0 + 4 * 86_400) == []
    assert query(ledger, "select (select count(*) from readings), (select count(*) from slices)") == [(1, 0)]
    assert keep_books(site, ledger, [Reading("meter/2", T0 + 60, 999)], T0 + 4 * 86_400) == []
    assert invoke_json("ledger", "verify", "--ledger", ledger.location) == {"periods": 1, "differences": []}
    assert invoke_json("ledger", "list", "--ledger", ledger.location)[0]["totals"]["wind2"] == first.total


def test_statements_that_were_never_published_are_offered_again(site, ledger):
    written = keep_books(site, ledger, calm(site, T0, 60), T0 + 4000)
    books = Books(site, ledger, republish=True)
    assert [packet.body for packet in books.post([], T0 + 4001)] == written
    books.mark_published()
    assert Books(site, ledger, republish=True).post([], T0 + 4002) == []


def test_feeders_share_one_postgresql_ledger_with_one_daemon_each(postgres, ledger):
    sites, posted = [site_with(name="north"), site_with("cluster")], {}
    with closing(Ledger(postgres)) as shared, closing(Ledger(postgres)) as other:
        for site in sites:
            for books in (shared, ledger):
                replay(
                    Scenario(site, trace_of([0, 4, 9], 600), T0, T0 + 3600),
                    books,
                    on_posted=posted.setdefault(books, []).append,
                )
        shared.claim("north")
        other.claim("cluster")
        with (
            closing(Ledger(postgres)) as third,
            pytest.raises(InputError, match="another daemon is using it for north"),
        ):
            third.claim("north")
    assert posted[shared] == posted[ledger]
    assert invoke_json("ledger", "verify", "--ledger", postgres) == {"periods": 2, "differences": []}
    with pytest.raises(InputError, match="cannot be opened") as error:
        Ledger(postgres.replace("gridtick@", "gridtick:secret@") + "_missing")
    assert "secret" not in str(error.value)


@pytest.mark.parametrize(
    ("option", "figure", "least", "most"),
    [
        ({}, "residual_fluctuation_time_weighted", 0.01, 0.08),
        ({"delay_ms": 500}, "residual_fluctuation_time_weighted", 0.12, 0.3),
        ({"loss": 0.2}, "residual_fluctuation_time_weighted", 0.08, 0.9),
        ({"dropout": 0.3, "dropout_minutes": 2}, "residual_fluctuation", 0.1, 1.5),
        ({"meter_noise": 0.05}, "residual_fluctuation", 0.01, 0.2),
        ({"background_swing": 0.2}, "residual_fluctuation", 0.1, 1),
    ],
    ids=str,
)
def test_each_fault_of_the_field_shows_in_the_result_and_the_books_hold(ledger, option, figure, least, most):
    summary = replay(Scenario(site_with(simulation=option), trace_of([0, 9, 3, 9, 1]), T0, T0 + 900), ledger)
    assert least < summary[figure] < most
    assert invoke_json("ledger", "verify", "--ledger", ledger.location)["differences"] == []
