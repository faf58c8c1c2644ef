import gzip
import json
from contextlib import closing
from pathlib import Path

import pytest

from gridtick.daemon.books.books import Books
from gridtick.daemon.books.ledger import Ledger
from gridtick.daemon.service.playback import Recording
from gridtick.daemon.service.recording import Recorder, checksum
from gridtick.daemon.service.stepper import Stepper
from gridtick.protocols import InputError, Packet
from gridtick.protocols.messages import BatteryReport, Dispatch, HeadReading, SolarSample, Target
from rig import T0, invoke, query, site_with

STORED = Path(__file__).parent / "recordings"
LINES = gzip.decompress((STORED / "format-1.jsonl.gz").read_bytes()).decode().splitlines(keepends=True)


def play(tmp_path, lines):
    (tmp_path / "run.jsonl").write_text("".join(lines))
    return invoke("replay", "--recording", tmp_path / "run.jsonl", "--out", tmp_path / "out", "--json")


@pytest.mark.parametrize("path", sorted(STORED.iterdir()), ids=lambda path: path.name)
def test_a_recording_of_each_format_plays_to_its_own_results(tmp_path, path):
    result = invoke("replay", "--recording", path, "--out", tmp_path, "--json")
    compared = json.loads(result.stdout)["against_recording"]
    assert (result.exit_code, compared["cycles_that_differ"], compared["statements_that_differ"]) == (0, 0, 0)
    assert min(compared["cycles"], compared["statements"]) > 5


def test_another_bid_is_seen_to_give_other_results(tmp_path):
    result = play(tmp_path, [LINES[0].replace("7e-05", "8e-05"), *LINES[1:]])
    compared = json.loads(result.stdout)["against_recording"]
    assert (result.exit_code, compared["cycles_that_differ"] > 0, compared["statements_that_differ"] > 0) == (
        1,
        True,
        True,
    )


@pytest.mark.parametrize("field", ["p_kw", "position_kw", "curtailed_kw", "target_kw", "standing_kw", "covered_kw"])
def test_the_checksum_sees_a_watt_in_every_set_point(field):
    def summed(kw):
        order = Dispatch(cycle=1, valid_for_s=5, price_per_mwh=1, reduction_kw=9, **{field: kw})
        return checksum([Packet("a", order)])

    assert summed(0.0) == summed(-1e-9) != summed(0.001)


def test_the_head_a_target_sun_and_a_battery_are_recorded_and_only_the_battery_is_stored(tmp_path, ledger):
    site = site_with(
        buyers=[{"id": "roof", "bus": 2, "solar_kw": 50}],
        batteries=[{"id": "store", "bus": 3, "power_kw": 100, "capacity_kwh": 200}],
        operator={"head": "follow"},
    )
    with closing(Recorder(tmp_path / "run.jsonl")) as recorder:
        stepper, orders = Stepper(site, T0, Books(site, ledger), recorder), []
        for number in range(50):
            now_s = T0 + number / 10
            while stepper.due_s <= now_s:
                orders += [body for to, body in stepper.step() if (to, body.kind) == ("store", "dispatch")]
            battery_kw = orders[-1].p_kw if orders else 0.0
            stepper.receive(Packet("", Target(p_kw=6450)), now_s)
            stepper.receive(Packet("", HeadReading(p_kw=6500 + battery_kw + number % 3)), now_s)
            stepper.receive(Packet("roof", SolarSample(p_kw=20)), now_s)
            stepper.receive(Packet("store", BatteryReport(p_kw=battery_kw, stored_kwh=100)), now_s)
        stepper.finish(T0 + 5)
    assert min(order.p_kw for order in orders) < -10
    assert query(ledger, "SELECT DISTINCT source FROM readings") == [("battery/store",)]

    def compared(text):
        (tmp_path / "again.jsonl").write_text(text)
        recording = Recording(tmp_path / "again.jsonl")
        with closing(Ledger(tmp_path / f"{len(text)}.sqlite")) as other:
            found = recording.play(recording.books(other), lambda _: None)
        return found["cycles_that_differ"], found["statements_that_differ"]

    text = (tmp_path / "run.jsonl").read_text()
    assert compared(text) == (0, 0)
    assert min(compared(text.replace('{"p_kw":6450.0}', '{"p_kw":6480}'))) > 0


def test_a_recording_cut_by_a_crash_plays_as_far_as_it_goes(tmp_path):
    result = play(tmp_path, [*LINES[:200], LINES[200][:9]])
    assert json.loads(result.stdout)["against_recording"]["cycles"] == sum('["step"' in line for line in LINES[:200])


@pytest.mark.parametrize(
    ("lines", "said"),
    [
        (["time,speed\n"], "is not a recording"),
        ([LINES[0].replace('recording":1', 'recording":3')], "from a later gridtick"),
        ([*LINES[:9], "oops\n", *LINES[9:]], "line 10: is damaged"),
        ([*LINES[:9], '["receive",1,"meter","99",{"p_kw":1.0}]\n'], "line 10: is damaged, or of another site"),
    ],
    ids=range(4),
)
def test_what_cannot_be_played_is_named(tmp_path, lines, said):
    with pytest.raises(InputError, match=said):
        play(tmp_path, lines)
