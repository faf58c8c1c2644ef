"""Meters with habits, replayed through the controller and the books. The truth comes from the field's own series."""

import tomllib

import pandas as pd
import pytest

from gridtick.experiments import replay
from gridtick.protocols.site.loading import BUILT_IN

HEALTHY = {
    "perfect": {},
    "coarse": {"step_kwh": 1, "period_s": 5},
    "stale": {"refresh_s": 300, "period_s": 10},
    "summed": {"parts": 3, "period_s": 10},
    "steady": {"period_s": 300},
    "imports": {"registers": "import", "period_s": 10},
    "both": {"registers": "import-export"},
    "bare": {"registers": "none"},
    "mixed": {"step_kwh": 0.1, "parts": 3, "refresh_s": 60, "period_s": 10, "registers": "import-export"},
}
FAULTY = {
    "stopped": {"stops_after_s": 500},
    "spiked": {"start_kwh": 4000, "wrong_value_after_s": 900},
    "reset": {"start_kwh": 4000, "reset_after_s": 1000},
    "rolled": {"start_kwh": 99_990, "rollover_kwh": 100_000},
    "swapped": {"swapped_after_s": 1300},
    "slow": {"period_s": 300},  # Its samples all miss the export, so only its register is right.
}
EDGE_KW = 60  # What the buyers with summed meters draw as each period ends.
BUSES = {name: bus for bus, name in enumerate([*HEALTHY, *FAULTY, "reversed", "clock"], start=2)}
HABITS = (
    HEALTHY | FAULTY | {"reversed": {"reversed": True}, "clock": {"clock_back_after_s": 1900, "clock_back_s": 1800}}
)


@pytest.fixture(scope="module")
def run():
    """Each buyer has a meter with one habit. The wind makes it draw and export by turns."""
    site = tomllib.loads(BUILT_IN["ieee33"].read_text())
    site["settlement"]["period_minutes"] = 15
    site["buyers"] = [
        {"id": name, "bus": bus, "power_curve": [[0, 0], [10, 250]], "export": name != "reversed"}
        for name, bus in BUSES.items()
    ]
    site["buyers"][list(BUSES).index("steady")]["power_curve"] = [[0, 0], [10, 5]]
    site["simulation"]["meters"] = [{"buses": [BUSES[name]], **habits} for name, habits in HABITS.items()]
    speeds = [0, 1, 0.5, 0, 1, 0, 1.5, 9, 10, 9, 0, 1, 0, 0.5, 0] * 3
    wind = pd.Series(speeds, pd.date_range("2025-01-01", periods=45, freq="min", tz="UTC"), dtype=float)
    return replay(site, wind=wind, duration="45m", step="60s")


def billed_and_true(run, name):
    statements = run.statements[run.statements.account == name]
    return statements, run.series[f"{name}_kw"].to_numpy().reshape(3, 15).sum(axis=1) / 60


@pytest.mark.parametrize("name", [*HEALTHY, *FAULTY])
def test_the_energy_that_is_billed_is_the_energy_that_flowed(run, name):
    statements, true_kwh = billed_and_true(run, name)
    habits = HABITS[name]
    allowed_kwh = 0.01 * abs(true_kwh).sum() + habits.get("step_kwh", 0)
    assert statements.metered_kwh.sum() == pytest.approx(true_kwh.sum(), abs=allowed_kwh)
    if "parts" in habits:  # A period closes on the first part's reading, so the others count in the next.
        allowed_kwh += EDGE_KW * habits.get("refresh_s", habits["period_s"]) / 3600
    assert statements.metered_kwh.tolist() == pytest.approx(true_kwh, abs=allowed_kwh)


@pytest.mark.parametrize("name", HEALTHY)
def test_a_healthy_meter_is_never_marked(run, name):
    statements, _ = billed_and_true(run, name)
    assert not statements.estimated.any()


def test_a_stopped_register_is_marked(run):
    statements, _ = billed_and_true(run, "stopped")
    assert statements.estimated.iloc[-1]


def test_a_reversed_meter_is_marked_and_earns_nothing(run):
    statements, _ = billed_and_true(run, "reversed")
    assert statements.estimated.all()
    assert (statements.metered_kwh >= 0).all()


def test_a_clock_that_falls_back_rewrites_no_settled_period(run):
    statements, true_kwh = billed_and_true(run, "clock")
    assert statements.metered_kwh.tolist()[:2] == pytest.approx(true_kwh[:2], abs=0.01)
    assert statements.revision.nunique() == 1
