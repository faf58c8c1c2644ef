"""Prices and contracts from their three sources, and what happens when a reading or a price comes late."""

import pytest

from gridtick.daemon.books.audit import audit_period
from gridtick.daemon.books.books import Books
from gridtick.daemon.books.records import Reading
from gridtick.protocols import InputError
from gridtick.protocols.messages import Contract, PriceQuote
from gridtick.protocols.terms import Quote
from rig import T0, Bench, calm, keep_books, query, site_with

PRICE_FILE = "time,day_ahead_per_mwh,imbalance_per_mwh\n2023-11-14T23:00Z,40,{}\n"


def of(account, statements):
    (statement,) = [statement for statement in statements if statement.account == account]
    return statement


def meter(kw):
    return [Reading("meter/2", T0 + second, kw) for second in range(0, 3600, 60)]


def test_late_and_corrected_readings_are_linked_adjustments_and_nothing_is_overwritten(site, ledger, hour):
    first = of("wind2", keep_books(site, ledger, hour, T0 + 3700))
    before = {table: query(ledger, f"select * from {table}") for table in ("settlements", "entries", "slices")}
    late = of("wind2", keep_books(site, ledger, meter(130), T0 + 9000))
    assert keep_books(site, ledger, meter(130), T0 + 9100) == []  # The same again is no news.
    corrected = of("wind2", keep_books(site, ledger, meter(110), T0 + 9200))

    found = [(s.revision, s.metered_kwh, s.estimated) for s in (first, late, corrected)]
    assert found == [(0, 100, True), (1, 130, False), (2, 110, False)]
    assert (late.change_micro, corrected.change_micro) == pytest.approx((30 * 29_000, -20 * 29_000), abs=2)
    assert query(ledger, "select id, adjusts_id from settlements") == [(1, None), (2, 1), (3, 2)]
    assert query(ledger, "select sum(amount_micro) from entries group by settlement_id") == [(0,)] * 3
    assert query(ledger, "select sum(amount_micro) from entries where account = 'wind2'") == [(corrected.total_micro,)]
    assert all(set(rows) <= set(query(ledger, f"select * from {table}")) for table, rows in before.items())
    with ledger.pages(site.name) as pages:
        assert list(audit_period(pages, int(T0))) == []


def test_a_gap_in_the_readings_is_estimated_and_the_rest_is_metered(site, ledger, hour):
    # The last reading before the gap holds for 3 minutes. The other 28 get the estimate of 100 kW.
    statement = of("wind2", keep_books(site, ledger, hour + meter(160)[:30], T0 + 3700))
    assert (statement.metered_kwh, statement.estimated) == (pytest.approx((32 * 160 + 28 * 100) / 60), True)


def test_an_adjustment_keeps_the_terms_that_the_period_first_had(site, ledger, hour):
    keep_books(site, ledger, hour, T0 + 3700)
    changed = site_with(
        prices={"shortfall_per_mwh": 500}, settlement={"rule": "shapley", "period_minutes": 15}, buyers=[]
    )
    statement = of("wind2", keep_books(changed, ledger, meter(130), T0 + 9000))
    assert (statement.rule, statement.prices["shortfall_per_mwh"], statement.metered_kwh) == ("cost-causation", 29, 130)
    assert statement.period_end == "2023-11-15T00:00:00Z"


def test_a_change_of_period_length_does_not_settle_a_minute_twice(site, ledger):
    keep_books(site_with(settlement={"period_minutes": 15}), ledger, calm(site, T0 + 900, 120), T0 + 1020)
    statements = keep_books(site, ledger, calm(site, T0 + 1740, 120), T0 + 4000)
    periods = [(s.period_start[11:16], s.period_end[11:16], s.covered_s) for s in statements if s.account == "dc31"]
    assert periods == [("23:15", "23:30", 180), ("23:30", "00:00", 60)]


def test_prices_arrive_in_parts_and_the_fixed_penalties_stand_in_meanwhile(site, ledger, hour):
    bench = Bench(site)
    bench.send("", PriceQuote(day_ahead_per_mwh=-5))
    early = of("wind2", keep_books(site, ledger, hour + bench.records, T0 + 3700))
    assert (list(early.prices.values()), early.prices_from) == ([-5, 5, -15], "market and site file")
    bench.records.clear()
    for half, price in enumerate((100, 200)):
        bench.send(
            "",
            PriceQuote(start=T0 + half * 1800, end=T0 + half * 1800 + 1800, shortfall_per_mwh=price, surplus_per_mwh=0),
        )
    late = of("wind2", keep_books(site, ledger, bench.records, T0 + 9000))
    assert (list(late.prices.values()), late.prices_from) == ([-5, 150, 0], "market")
    assert late.change_micro == pytest.approx(-late.deviation_kwh * 145_000, abs=2)


def test_a_price_file_is_read_again_when_it_changes_and_the_topic_outranks_it(ledger, hour, tmp_path):
    path = tmp_path / "prices.csv"
    path.write_text(PRICE_FILE.format(70))
    books = Books(site_with(prices={"files": [str(path)]}), ledger)

    def shortfall_prices(records=()):
        packets = [output for output in books.post(records, T0 + 4000) if not isinstance(output, Quote)]
        return [body.prices["shortfall_per_mwh"] for address, body in packets if address == "wind2"]

    assert shortfall_prices(hour) == [70]
    path.write_text(PRICE_FILE.format("half written"))
    assert shortfall_prices() == []
    path.write_text(PRICE_FILE.format(70).replace("11-14", "11-15") + "\n")  # The file has moved on to another day.
    assert shortfall_prices() == []
    path.write_text(PRICE_FILE.format(170))
    assert shortfall_prices() == [170]
    assert shortfall_prices([Quote("shortfall_per_mwh", T0, T0 + 3600, 300)]) == [300]


def test_the_controller_is_told_of_changed_file_prices_that_have_not_ended(ledger, tmp_path):
    path = tmp_path / "prices.csv"
    hours = "time,day_ahead_per_mwh\n2023-11-14T23:00Z,{}\n2023-11-15T00:00Z,{}\n2023-11-15T01:00Z,{}\n"
    path.write_text(hours.format(1, 2, 3))
    books = Books(site_with(prices={"files": [str(path)]}), ledger)
    books.post([Quote("day_ahead_per_mwh", T0 + 5400, T0 + 7200, 7)], T0 + 3600)
    path.write_text(hours.format(10, 20, 3))
    assert books.post([], T0 + 3600) == [Quote("day_ahead_per_mwh", T0 + 3600, T0 + 5400, 20)]
    assert query(ledger, "select value from quotes") == [(7,)]


def test_a_period_on_a_mended_price_says_so_until_the_file_is_put_right(ledger, hour, tmp_path):
    path = tmp_path / "prices.csv"
    rows = "".join(f"2023-11-{day}T{h:02}:00Z,40,70,10\n" for day in (15, 16) for h in range(24))
    prices = "time,day_ahead_per_mwh,shortfall_per_mwh,surplus_per_mwh\n2023-11-14T23:00Z,40,70,{}\n" + rows
    path.write_text(prices.format(70.01))
    site = site_with(prices={"files": [str(path)]})
    assert "doubtful" in of("wind2", keep_books(site, ledger, hour, T0 + 4000)).notes[0]
    path.write_text(prices.format(10))
    assert of("wind2", keep_books(site, ledger, [], T0 + 5000)).notes == []


def test_a_rule_that_cannot_take_the_prices_gives_way_and_says_so(ledger, hour):
    single_price = [Quote(f"{side}_per_mwh", T0, T0 + 3600, 70) for side in ("shortfall", "surplus")]
    statement = of(
        "wind2", keep_books(site_with(settlement={"rule": "proportional"}), ledger, hour + single_price, T0 + 4000)
    )
    assert (statement.rule, statement.in_core) == ("cost-causation", True)
    assert "proportional needs" in statement.notes[0]


def test_a_statement_outside_the_core_names_who_would_leave(ledger):
    site = site_with(
        settlement={"rule": "proportional"},
        market={"mode": "off"},
        pools=[{"id": "dc", "bus": 31, "servers": 1000, "contract_kw": 340}],
    )
    statement = of("dc", keep_books(site, ledger, calm(site, T0, 360), T0 + 4000))
    # dc's 100 kW of surplus cancels wind2's shortfall exactly, yet both are charged.
    assert (statement.in_core, statement.would_leave) == (False, ["wind2", "dc"])


def test_a_contract_comes_from_the_topic_or_else_a_file_and_survives_a_restart(ledger, tmp_path):
    path = tmp_path / "contracts.csv"
    path.write_text("time,wind2,wind4\n2023-11-14T23:00Z,30,\n2023-11-14T23:01Z,40,\n")
    site = site_with(contracts={"files": [str(path)]})
    bench, covered = Bench(site), []
    bench.calm()
    bench.send("wind4", Contract(contract_kw=20))
    bench.send("wind2", Contract(contract_kw=90, start=T0 + 60, end=T0 + 120))
    for seconds in (30, 60, 60):
        bench.run(seconds)
        covered.append((bench.last("wind2").covered_kw, bench.last("wind4").covered_kw))
    assert covered == [(70, 100), (10, 100), (100, 100)]

    books = Books(site, ledger)
    books.post(bench.close(), T0 + 151)
    assert books.standing(T0 + 200) == [Quote("contract/wind4", T0, T0 + 3600, 20)]
    assert of("wind2", keep_books(site, ledger, [], T0 + 4000)).contract_kwh == pytest.approx((30 + 90) / 60)

    path.write_text("time,wind3\n2023-11-14T23:00Z,30\n")
    with pytest.raises(InputError, match="the column 'wind3' is no member of the site; did you mean"):
        Bench(site)
