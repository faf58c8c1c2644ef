"""The closed loop against the simulated rough plant, in virtual time."""

import tomllib

import numpy as np
import pytest

from gridtick.daemon.service.stepper import Stepper
from gridtick.protocols import Packet, Site
from gridtick.protocols.messages import Target
from gridtick.protocols.site.sweeps import with_settings
from gridtick.simulators import Field
from rig import ROOT, T0, shared, trace_of

ROUGH = tomllib.loads((ROOT / "examples/rough.toml").read_text())
FROZEN = {"simulation.load_wander": 0.0, "simulation.turbulence": 0.0}
BATTERY = {"id": "bat", "bus": 6, "power_kw": 300, "capacity_kwh": 600, "response_s": 0.1}
RATE = 10  # Rows of the series a second.


def play(seconds, settings, target=None, behind_s=None):
    """Returns the field's series and summary, and all that the status said. `target` is sent at the start.

    `behind_s` says, by kind of message, how far its sender's clock is behind.
    """
    site, chunks, said = Site.model_validate(with_settings(ROUGH, settings)), [], set()
    field = Field(site, trace_of([4.6]), T0, step_s=1 / RATE, on_series=chunks.append)
    stepper = Stepper(site, T0, None)
    if target:
        stepper.receive(Packet("", target), T0)
    second = T0
    while (now_s := min(stepper.due_s, field.due_s)) < T0 + seconds:
        while stepper.due_s <= now_s:
            for packet in stepper.step():
                field.receive(packet, now_s)
        for packet in field.advance(now_s):
            if behind_s and packet.body.kind in behind_s:
                packet = packet._replace(body=packet.body.model_copy(update={"ts": now_s - behind_s[packet.body.kind]}))
            stepper.receive(packet, now_s)
        if now_s >= second:
            second += 1
            said |= {f"{name}: {value}" for name, value in stepper.controller.findings.items() if value}
    field.finish(T0 + seconds)
    series = {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}
    return series, field.summary(), " ".join(said)


def pool(**keys):
    return {f"pools.dc31.{key}": value for key, value in keys.items()}


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [11, 12])
def test_at_most_a_tenth_is_left_about_a_fixed_target(seed):
    _, summary, said = play(600, {"simulation.seed": seed})
    assert (summary["target"]["left"] < 0.1, said) == (True, "")


@pytest.mark.parametrize(
    "settings",
    [
        pool(),
        pool(true_response_s=10, response_s=7.5, true_gain=0.5) | {"simulation.delay_ms": 1000},
        pool(true_response_s=0, response_s=0, true_gain=1.5) | {"simulation.delay_ms": 1000},
        pool(true_response_s=0) | {"simulation.delay_ms": 650},
        pool(response_s=0),
        pool(report_hz=0.02),
        {"simulation.head.hz": 1, "simulation.delay_ms": 1000},
        {"simulation.head.timestamps": False, "simulation.head.delay_ms": 600},
    ],
    ids=str,
)
def test_a_step_in_the_target_settles_within_five_percent_and_stays(settings):
    series, _, said = play(45, FROZEN | settings, Target(p_kw=5900, start=T0 + 15, end=T0 + 99))
    assert series["head_kw"][33 * RATE :] == pytest.approx(5900, abs=15)
    assert "not_following" not in said


@pytest.mark.parametrize("behind_s", [{"head": 0.8}, {"head": 3}, {"pool": 1.2}, {"head": 0.5, "pool": 0.5}], ids=str)
def test_a_clock_that_is_behind_makes_no_oscillation(behind_s):
    series, _, _ = play(45, FROZEN, Target(p_kw=5900, start=T0 + 15, end=T0 + 99), behind_s)
    assert series["head_kw"][33 * RATE :] == pytest.approx(5900, abs=15)


@pytest.mark.parametrize(
    ("fault", "scale", "words"),
    [
        ("silent", 1, "stale: ['head']"),
        ("stuck", 1, "stuck at"),
        ("reversed", 1, "reversed"),
        ("scaled", 1000, "scale"),
        ("scaled", 0.6, "scale"),
    ],
)
def test_a_bad_head_meter_is_set_aside_without_a_jump_and_taken_back(fault, scale, words):
    head = {"fault": fault, "fault_scale": scale, "fault_after_s": 10, "fault_for_s": 15}
    series, _, said = play(32, {f"simulation.head.{key}": value for key, value in head.items()})
    error_kw = series["head_kw"] - 6200
    assert words in said
    assert abs(error_kw[9 * RATE : 11 * RATE]).max() < 15
    assert abs(error_kw[5 * RATE :]).max() < 60  # The loads wander unseen meanwhile.
    assert rms(error_kw[28 * RATE :]) < 4


def test_a_head_meter_that_is_reversed_from_the_start_moves_nothing():
    series, _, said = play(15, {"simulation.head.fault": "reversed", "operator.target_kw": 6700})
    assert "reversed" in said
    assert series["dc31_told_kw"].min() > 1500  # Of 1,400 to 2,400.
    assert np.ptp(series["head_kw"][8 * RATE :]) < 80


def test_a_held_voltage_is_mended_with_little_to_spare():
    settings = {"operator": {"hold_voltage": True}, "feeder.min_voltage_pu": 0.82, "simulation.voltage.buses": [18, 33]}
    series, _, _ = play(40, settings)
    assert series["lowest_voltage_pu"][0] < 0.79
    assert series["lowest_voltage_pu"][10 * RATE :] == pytest.approx(0.8205, abs=0.001)


def test_a_cap_is_kept_nearly_all_the_time():
    series, _, _ = play(45, {"operator.head": "cap"})
    over_kw = series["head_kw"][10 * RATE :] - 6200
    assert np.mean(over_kw > 0) < 0.03
    assert over_kw.mean() > -15


def test_the_battery_takes_the_quick_part_and_the_pool_the_lasting_part():
    step = Target(p_kw=6000, start=T0 + 10, end=T0 + 99)
    series, _, _ = play(60, FROZEN | {"batteries": [BATTERY]}, step)
    soon, late = round(10.6 * RATE), 59 * RATE
    assert series["head_kw"][soon:] == pytest.approx(6000, abs=12)
    assert series["bat_kw"][soon] - series["bat_kw"][9 * RATE] < -150
    assert abs(series["bat_kw"][late]) < 15
    assert series["dc31_kw"][late] < series["dc31_kw"][soon] - 120


@pytest.mark.slow
def test_under_smooth_the_standing_reduction_is_no_more_than_the_swings():
    series, summary, _ = play(600, {"operator": {"head": "smooth", "smooth_minutes": 3}})
    assert rms((series["head_kw"] - series["target_kw"])[120 * RATE :]) < 0.3 * series["baseline_head_kw"].std()
    assert 0 < summary["target"]["mean_standing_kw"] < np.ptp(series["baseline_head_kw"])


@pytest.mark.slow
def test_a_regulation_signal_is_followed():
    target = {"file": str(shared("data/regulation/pjm-regd-2020-07-2s.csv")), "step_s": 2}
    series, _, _ = play(600, {"operator": {"head": "follow", "target": target, "scale": 400, "offset_kw": 5850}})
    error_kw, signal_kw = series["head_kw"] - series["target_kw"], series["target_kw"] - 5850
    assert 1 - abs(error_kw[RATE:]).mean() / abs(signal_kw[RATE:]).mean() > 0.97
