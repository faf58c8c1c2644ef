"""The built-in site `cluster`, whose rehearsed event takes 600 of dc31's 700 busy kW for half an hour."""

import json
import os
import signal
import time
from itertools import pairwise

import pytest

from gridtick.daemon.books.books import Books
from gridtick.daemon.books.records import Reading
from gridtick.experiments.offline import replay
from gridtick.experiments.scenario import Scenario
from gridtick.protocols import InputError, Packet, load_site
from gridtick.protocols.messages import EventCall
from gridtick.protocols.site.loading import BUILT_IN
from rig import T0, Bench, Console, daemon, gridtick, invoke, keep_books, trace_of

SITE = load_site("cluster")
CALLS = {name: own.model_dump(exclude_unset=True) for name, own in SITE.cluster.rehearsals[0].instructions.items()}
START, END = T0 + 120, T0 + 1920


def call(bench, names=CALLS, start=START, end=END):
    for name in names:
        bench.send(name, EventCall(start=start, end=end, **CALLS[name]))


def post(bench, books):
    """As the service does: the records go to the books, and their answer to the controller."""
    outputs = books.post(bench.records, bench.now_s)
    bench.records = []
    for output in outputs:
        bench.controller.receive_posted(output, bench.now_s)
    return [output.body for output in outputs if isinstance(output, Packet) and output.body.kind == "decision"]


def verified(ledger):
    return invoke("ledger", "verify", "--ledger", ledger.location).exit_code == 0


def test_no_kw_is_sold_twice(ledger):
    bench = Bench(SITE)
    bench.calm()
    call(bench)
    post(bench, Books(SITE, ledger))
    bench.run(2000)
    orders = bench.sent("dc31")
    before, during, after = ([o for o in orders if o.ts <= time_s][-1] for time_s in (START - 1, START + 5, END + 70))
    assert (before.reduction_kw > 200, during.reduction_kw, during.busy_servers) == (True, 100, 0)
    assert (after.reduction_kw, after.busy_servers) == (before.reduction_kw, before.busy_servers)
    assert all(order.busy_servers >= 0 for order in orders)
    assert max(abs(b.busy_servers - a.busy_servers) for a, b in pairwise(orders)) == 100
    assert len(bench.sent("south", "routing")) >= 30  # Repeated, for a site that restarts.


def test_in_replay_the_event_is_settled_on_metered_energy_through_the_pool(ledger):
    posted = []
    summary = replay(Scenario(SITE, trace_of([0]), T0, T0 + 3600), ledger, on_posted=posted.append)
    statements = {message.account: message for message in posted if message.kind == "statement"}
    parts = {name: statements[name].events[0] for name in ("home", "north", "south", "cluster")}
    # The 6,000 servers that home gives up draw 0.26 kW each at south, which also takes 500 kWh from north.
    changes = {"home": -300, "north": -500, "south": 6000 * 0.26 / 2 + 500}
    for name, kwh in changes.items():
        assert parts[name]["metered_kwh"] + parts[name]["sold_kwh"] - parts[name]["baseline_kwh"] == pytest.approx(
            kwh, abs=0.5
        )
    assert parts["home"]["sold_kwh"] == pytest.approx(50, abs=0.01)
    profits = {
        "home": 300 * 0.281,
        "north": 500 * 0.04,
        "south": 1280 * 0.02,
        "cluster": 300 * 0.019 + 500 * 0.02 - 1280 * 0.024,
    }
    assert {name: part["profit"] for name, part in parts.items()} == pytest.approx(profits, abs=0.05)
    for name, part in parts.items():
        assert part["profit"] - statements[name].total_micro / 1e6 == pytest.approx(part["shapley"], rel=0.001)
        assert not statements[name].estimated
    assert sum(statements[name].total_micro for name in parts) == 0
    assert statements["dc31"].deviation_kwh == pytest.approx(0, abs=1e-5)
    assert summary["pools"]["dc31"]["profit"] >= summary["pools"]["dc31"]["profit_without_market"]
    assert verified(ledger)
    assert "Events: profit - share" in invoke("ledger", "explain", "north", "--ledger", ledger.location).stdout


def test_a_site_that_ignores_its_route_changes_the_settlement_even_if_its_readings_come_late(ledger):
    bench = Bench(SITE)
    call(bench, start=T0 + 2700, end=T0 + 4500)
    post(bench, Books(SITE, ledger))
    # The daemon is down from here on, so the event is settled as routed, in the period in which it ends.
    (first,) = [s for s in keep_books(SITE, ledger, [], T0 + 9000) if s.account == "north"]
    assert (first.estimated, first.period_start, first.events[0]["profit"]) == (
        True,
        "2023-11-15T00:00:00Z",
        pytest.approx(20, abs=0.01),
    )

    baseline_kw = SITE.data_centers.sites[1].baseline_kw
    early_half = [Reading("pool/north", T0 + second, baseline_kw) for second in range(2700, 3301, 60)]
    (second,) = [s for s in keep_books(SITE, ledger, early_half, T0 + 9100) if s.account == "north"]
    assert (second.revision, second.events[0]["profit"]) == (1, pytest.approx(20 * (30 - 13) / 30, abs=0.01))
    assert verified(ledger)
    assert "2023-11-15T00:00:00Z" in invoke("ledger", "list", "--ledger", ledger.location).stdout


def test_a_silent_retailer_is_waited_for_until_the_notice_runs_out(ledger):
    bench, books = Bench(SITE), Books(SITE, ledger)
    call(bench, ["home", "south"])
    assert post(bench, books) == []
    assert books.due_after(bench.now_s) == START - 60
    bench.run(60)
    (decision,) = post(bench, Books(SITE, ledger))  # The instructions outlive a restart.
    assert decision.reasons == ["north's retailer gave no instruction, so it stays at its baseline"]
    assert (decision.change_kwh["north"], decision.change_kwh["home"]) == (0, pytest.approx(-300, abs=0.5))

    call(bench, ["north"])
    bench.run(11)
    (late,) = post(bench, books)
    assert (late.shifted, len(late.reasons)) == (False, 1)
    assert "is already decided, and stands" in late.reasons[0]


def test_where_nothing_can_be_gained_the_baseline_stays(ledger):
    bench = Bench(SITE)
    for name in CALLS:
        bench.send(
            name,
            EventCall(
                start=START,
                reduction_profit_per_kwh=-1,
                increase_profit_per_kwh=-1,
                max_reduction_kwh=9,
                max_increase_kwh=9,
            ),
        )
    (decision,) = post(bench, Books(SITE, ledger))
    bench.run(200)
    assert (decision.shifted, decision.reasons) == (False, ["no change would gain anything"])
    assert {order.busy_servers for order in bench.sent("dc31")} == {7000}


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("[900, 800]", "[9000, 800]", "cluster: the sites cannot serve"),
        ("[0.03, 0.02]", "[0.03, 31]", "cluster: the transit from front end 2 to south takes 31 s"),
        ('pool = "dc31"', 'pool = "dc13"', "did you mean 'dc31'"),
        ('pool = "dc31"', 'pool = "dc31"\npue = 1.1', r"sites\[1\].pue: comes from the pool 'dc31'"),
        ('id = "wind2"', 'id = "north"', "'north' is another account's name"),
        ("instructions.south", "instructions.suoth", "did you mean 'south'"),
        ("max_increase_kwh = 0", "max_increse_kwh = 0", "did you mean 'max_increase_kwh'"),
    ],
    ids=range(7),
)
def test_a_cluster_that_cannot_work_is_refused_at_the_start(tmp_path, old, new, said):
    (tmp_path / "site.toml").write_text(BUILT_IN["cluster"].read_text().replace(old, new))
    with pytest.raises(InputError, match=said):
        load_site(tmp_path / "site.toml")


@pytest.mark.slow
def test_over_a_broker_from_the_instructions_to_the_statements(broker, tmp_path):
    text = (
        BUILT_IN["cluster"]
        .read_text()
        .replace("after_minutes = 15", "after_minutes = 6")
        .replace("minutes = 30", "minutes = 6")
    )
    (tmp_path / "site.toml").write_text(text)
    with Console(broker, "cluster").listening() as console:
        demo = gridtick(
            "demo", tmp_path / "site.toml", "--broker", broker, "--duration", "14m", "--speed", 120, "--json"
        )
        assert demo.returncode == 0, demo.stderr
        console.until("statement/cluster")
    (decision,), route = console.on("decision"), console.on("routing/home")[0]
    statements = [console.on(f"statement/{name}")[0] for name in ("home", "north", "south", "cluster")]
    assert (decision["shifted"], sum(route["requests_per_s"])) == (True, pytest.approx(0, abs=1))
    assert sum(statement["total_micro"] for statement in statements) == 0
    assert sum(statement["events"][0]["profit"] for statement in statements) == pytest.approx(
        decision["total_profit"], rel=0.05
    )
    assert not any(statement["estimated"] for statement in statements)
    assert json.loads(demo.stdout)["dropped"] == {}


@pytest.mark.slow
def test_an_event_survives_a_kill(broker, tmp_path):
    start = round(time.time())
    with Console(broker, "cluster").listening() as console:
        with daemon(broker, tmp_path, "cluster") as process:
            console.until("status", lambda status: status["state"] == "online")
            for name, fields in CALLS.items():
                console.publish(f"event/{name}", {"start": start, "end": start + 1800, **fields})
            route = console.until("routing/south")
            console.until("dispatch/dc31", lambda order: order["busy_servers"] <= 1001)
            os.kill(process.pid, signal.SIGKILL)
            console.until("status", lambda status: status["state"] == "offline")
        seen = len(console.on("dispatch/dc31"))
        with daemon(broker, tmp_path, "cluster"):
            assert console.until("routing/south") == route
            console.until("dispatch/dc31")
    assert all(order["busy_servers"] <= 1101 for order in console.on("dispatch/dc31")[seen:])
