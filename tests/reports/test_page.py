import json
import re
import socket
import subprocess
from contextlib import closing
from dataclasses import replace
from functools import partial
from urllib.error import HTTPError
from urllib.request import Request, urlopen

import pytest
from playwright.sync_api import expect
from prometheus_client.parser import text_string_to_metric_families

from browser import PHONE, open_page, rows
from gridtick.daemon.books.ledger import Ledger
from gridtick.experiments.offline import replay
from gridtick.experiments.page_process import listen
from gridtick.experiments.scenario import Scenario, load_scenario
from gridtick.grid import load_feeder
from gridtick.protocols import InputError, Packet, load_site
from gridtick.protocols.messages import Dispatch, HeadReading, PoolReport, Status
from gridtick.protocols.site.loading import BUILT_IN
from gridtick.reports.layout import Layout
from gridtick.reports.live.health import health_blocks, tone_of
from gridtick.reports.live.last_minute import LastMinute, last_minute_section
from gridtick.reports.live.settled import Settled
from gridtick.reports.live.watch import Watch
from gridtick.reports.statements import period_blocks
from rig import GRIDTICK, T0, Console, daemon, eventually, query, running, trace_of
from servers import free_port, mosquitto

NAME = "<script>f()<b>"  # An id has no slash. A reason in a status can.
expect.set_options(timeout=40_000)


def get(url, **headers):
    try:
        with urlopen(Request(url, headers=headers), timeout=20) as response:
            return response.status, response.read().decode()
    except HTTPError as error:
        return error.code, error.read().decode()


def tile(page, name):
    return page.locator(".tiles div", has_text=name).locator("dd")


@pytest.mark.slow
def test_the_page_in_a_browser(browser, tmp_path):
    (site := tmp_path / "site.toml").write_text(BUILT_IN["ieee33"].read_text().replace("wind4", NAME))
    with closing(Ledger(tmp_path / "ieee33.sqlite")) as ledger:
        replay(Scenario(load_site(site), trace_of([0, 3, 5, 2]), T0 - 300, T0 + 120), ledger)
    port = free_port()

    def in_ledger(start_s):
        sql = f"SELECT statements FROM settlements WHERE start_s = {start_s}"
        return {one["account"]: f"{one['total']:.2f}" for one in json.loads(query(ledger, sql)[0][0])}

    def on_page(start):
        return {name: cells[-1] for name, cells in rows(page, f"the period from {start}").items()}

    with mosquitto(tmp_path) as broker, Console(broker).listening() as console:
        with daemon(broker, tmp_path, site, "--page", port) as process:
            console.until("status", lambda status: status["state"] == "online")
            page = open_page(browser, url := f"http://127.0.0.1:{port}/")
            page.select_option("[name=period]", "2023-11-14T23:00:00Z")
            assert on_page("2023-11-14T23:00") == in_ledger(T0)
            page.select_option("[name=period]", "2023-11-14T22:00:00Z")
            assert on_page("2023-11-14T22:00") == in_ledger(T0 - 3600) != in_ledger(T0)

            expect(tile(page, "Busy servers")).to_have_text("10,000")
            console.publish(f"wind/{NAME}", {"speed_m_s": 0})
            # 120 kW at bus 4 takes 84 to 86 kW at bus 31, before and after the next power flow.
            expect(tile(page, "Pools shed")).to_have_text(re.compile(r"8[345]\.\d kW"))
            expect(page.get_by_text(re.compile(r"went from [\d.]+ to 8[345]\.\d kW in \d+0 ms"))).to_be_visible()
            expect(page.locator("section", has_text="Feeder").locator("svg text", has_text=NAME)).to_be_visible()
            page.select_option("[name=colour]", "loading")
            expect(page.get_by_text("Most on line 1-2")).to_be_visible()

            console.publish("meter/2", "junk")
            eventually(lambda: "malformed" in get(f"{url}metrics")[1], "the count")
            found = {
                s.name: s.value for f in text_string_to_metric_families(get(f"{url}metrics")[1]) for s in f.samples
            }
            names = ("up", "dropped_messages_total", "unsettled_periods", "traded_kw")
            assert [found[f"gridtick_{name}"] for name in names] == [1, 1, 0, pytest.approx(85, abs=2)]
            assert found["gridtick_cycle_lateness_seconds_count"] > found["gridtick_clearing_seconds_count"] > 0
            assert (
                found["gridtick_input_to_dispatch_seconds_count"],
                found["gridtick_power_flow_age_seconds"] < 62,
            ) == (1, True)
            process.kill()
        expect(page.locator("#old")).to_contain_text("No answer from gridtick")

        with daemon(broker, tmp_path, site, "--page", port):
            expect(page.locator("#state")).to_have_text("online")
            expect(page.locator("#old")).to_be_hidden()
            assert on_page("2023-11-14T22:00") == in_ledger(T0 - 3600)
            phone = open_page(browser, url, PHONE, is_mobile=True)
            assert NAME in rows(phone, "Why")
            assert phone.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
    assert page.faults == phone.faults == []
    assert all(asked.startswith(url) for asked in page.asked)
    assert page.locator("main b, main script").count() == 0


@pytest.mark.slow
def test_a_page_by_itself_tells_of_the_daemon_and_of_old_data(browser, tmp_path):
    reason = "ledger: </script><img src=x onerror=alert(1)>"

    def says(state, *reasons):
        console.publish("status", {"state": state, "reasons": reasons})
        return get(f"{url}healthz")[0], get(f"{url}readyz")[0]

    def is_shown_as(tone, amiss):
        console.publish("status", {"state": "online"} | amiss)
        return page.locator("#state").get_attribute("class") == tone

    with mosquitto(tmp_path) as broker:
        command, console = [*GRIDTICK, "page", "--broker", broker, "--listen", "0"], Console(broker)
        with running(command, stdout=subprocess.PIPE, cwd=tmp_path) as process:
            page = open_page(browser, url := process.stdout.readline().strip())
            expect(page.get_by_text("Nothing has been heard from the daemon")).to_be_visible()
            assert [get(url + path)[0] for path in ("healthz", "readyz", "api/periods", "api/history")] == [
                503,
                503,
                503,
                200,
            ]
            eventually(lambda: says("online") == (200, 200), "ready")
            for amiss, tone in (({}, "good"), ({"losing": ["meter/2: malformed"]}, "warn")):
                eventually(partial(is_shown_as, tone, amiss), f"a badge that is {tone}")
            eventually(lambda: says("degraded", reason) == (200, 503), "alive and not ready")
            expect(page.get_by_text(reason)).to_be_visible()
            expect(page.locator("#old")).to_contain_text("It was last heard")
            assert (get(f"{url}healthz")[0], json.loads(get(f"{url}api/state")[1])["alive"]) == (503, False)
            assert get(url, Host="rebound.example")[0] == 403
        assert (process.returncode, page.faults, list(tmp_path.glob("*.sqlite"))) == (0, [], [])


@pytest.mark.parametrize(
    "amiss", [{"losing": ["x"]}, {"not_following": ["x"]}, {"suspect": {"head": "x"}}, {"unmet": "x"}], ids=str
)
def test_the_page_is_not_green_while_something_is_amiss(site, amiss):
    watch = Watch(site)
    watch.receive(Packet("", Status(state="online")))
    assert tone_of(watch.state()) == "good"
    watch.receive(Packet("", Status(state="online", **amiss)))
    verdict, why, *_ = health_blocks(watch.state(), {"fault": "no ledger"}, 33)
    assert (verdict["tone"], why["tone"], "x" in why["text"]) == ("warn", "warn", True)


def test_the_last_minute_has_every_cycle_and_what_was_told_before_it(site):
    minute = LastMinute(site)
    minute.receive(Packet("dc31", Dispatch(ts=T0, cycle=1, valid_for_s=120, price_per_mwh=1, busy_servers=9000)))
    for number in range(9000):
        minute.receive(Packet("", HeadReading(ts=T0 + number / 100, p_kw=number)))
    minute.receive(Packet("dc31", PoolReport(ts=T0 + 80, busy_servers=9100, p_kw=2310)))
    minute.receive(Packet("", Status(ts=T0 + 90, state="online")))
    shown = minute.document()
    assert [kw for _, kw in shown["head_kw"]] == list(range(2999, 9000))
    assert (shown["told_kw"], shown["did_kw"]) == ({"dc31": [[T0, 2300]]}, {"dc31": [[T0 + 80, 2310]]})
    charts = {asked: last_minute_section(shown, asked)["blocks"][1]["data"][0] for asked in ("", "all")}
    assert (len(charts["all"]["x"]), charts["all"]["x"][0], len(charts[""]["x"]) < 610) == (6002, -60, True)


@pytest.mark.parametrize(("example", "title", "count"), [("colocation", "Tenants", 4), ("cluster", "Events", 4)])
def test_tenants_and_events_have_their_tables(example, title, count, ledger):
    replay(Scenario(load_site(example), trace_of([9]), T0, T0 + 2701), ledger)
    settled = Settled(example, ledger.location).read()
    tables = {
        block.get("title"): block.get("rows") for block in period_blocks(settled["statements"], settled["exact_micro"])
    }
    totals = {one["account"]: one["total"] for one in settled["statements"]}
    assert len(tables[title]) == count
    for name, *_, pays in tables[title]:
        assert float(pays.replace(",", "")) == pytest.approx(totals[name], abs=0.011)


@pytest.mark.parametrize("network", ["case33bw", "case14", "mv_oberrhein", "example_multivoltage"])
def test_every_bus_has_a_place_of_its_own(network):
    feeder = load_feeder(network)
    layout = Layout(replace(feeder, coordinates=()))  # As a tree, where a feeder also has a map.
    places, parent = layout.at, layout.parent
    assert len(set(places.values())) == len(feeder.buses) == len(parent) + len(feeder.heads)
    assert all(places[bus][0] == places[above][0] + 1 for bus, above in parent.items())


def test_a_port_that_is_taken_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(InputError, match="--page: cannot listen"):
        listen(str(taken.getsockname()[1]), "--page")


def test_with_a_head_meter_the_history_shows_what_it_measured():
    scenario = load_scenario("field33", None, duration="70s", settings={"simulation.turbulence_hz": 1})
    watch, posted = Watch(scenario.site), []
    replay(scenario, None, on_posted=posted.append)
    flow = [body for body in posted if body.kind == "grid"][-1]
    target_kw = [body.target_kw for body in posted if body.kind == "dispatch" and body.target_kw][-1]
    watch.receive(Packet("", flow))
    assert abs(flow.head_kw - target_kw) > 10  # The power flow has the turbines' curves and the lines wrong.
    assert watch.history[-1]["head_kw"] == pytest.approx(target_kw, abs=5)
