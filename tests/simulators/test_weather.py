"""Wind, sun and loads, against their closed forms."""

import numpy as np
import pytest
from scipy.signal import welch

from gridtick.protocols import InputError
from gridtick.protocols.files.trace import Trace
from gridtick.protocols.site.simulation import SimulationSection
from gridtick.simulators.signals import Playback, Steps
from gridtick.simulators.weather.loads import Loads
from gridtick.simulators.weather.sources import Run
from gridtick.simulators.weather.sun import CloudyDay, sun_of
from gridtick.simulators.weather.turbulence import Kaimal, SteadyWind, TurbulentWind, length_scale_m
from rig import T0, site_with, trace_of

RUN = Run(trace_of([0]), {}, T0, T0)  # It starts at 23:00.


def played(source, minutes):
    parts = [source.between(T0 + 60 * minute, T0 + 60 * minute + 60) for minute in range(minutes)]
    return Steps(np.concatenate([part.time_s for part in parts]), np.concatenate([part.values for part in parts]))


def kaimal(seed, length_m=340.2):
    return Kaimal(np.random.default_rng(seed), length_m, 0.1)


def spectrum_ratios(speeds, mean_m_s, length_m, bands_hz):
    """The power in each band, over what IEC 61400-1 gives for 20% turbulence."""
    hz, density = welch(speeds, 10, nperseg=8192)
    wanted = 4 * (0.2 * mean_m_s) ** 2 * length_m / mean_m_s / (1 + 6 * hz * length_m / mean_m_s) ** (5 / 3)
    return [
        density[(hz >= low) & (hz < 3 * low)].sum() / wanted[(hz >= low) & (hz < 3 * low)].sum() for low in bands_hz
    ]


@pytest.mark.parametrize(("mean_m_s", "hub_m", "length_m"), [(4.6, None, 340.2), (12, 30, 170.1)])
def test_gusts_have_the_kaimal_spectrum(mean_m_s, hub_m, length_m):
    assert length_scale_m(hub_m) == pytest.approx(length_m)
    speeds = played(SteadyWind(mean_m_s, 0.2, kaimal(1, length_m)), 900).values
    assert (speeds.mean(), speeds.std()) == pytest.approx((mean_m_s, 0.2 * mean_m_s), rel=0.05)
    bands_hz = [0.004, 0.012, 0.04, 0.12, 0.4]
    assert spectrum_ratios(speeds, mean_m_s, length_m, bands_hz) == pytest.approx([1] * 5, abs=0.12)


def test_gusts_over_slow_wind_have_that_spectrum_above_its_rate():
    speeds = played(TurbulentWind(Playback(trace_of([8] * 3), 0), 0.2, kaimal(2), T0), 400).values
    assert spectrum_ratios(speeds, 8, 340.2, [0.03, 0.1, 0.3]) == pytest.approx([1] * 3, abs=0.12)


@pytest.mark.parametrize("step_s", [1, 7.25, 60, 600, 3600])
def test_gusts_keep_the_mean_of_each_slow_sample(step_s):
    means = [6, 0, 0.3, 14, 2]
    wind = played(TurbulentWind(Playback(trace_of(means, step_s), 0), 0.5, kaimal(3), T0), int(5 * step_s // 60) + 1)
    for index, mean in enumerate(means):
        end_s = T0 + (index + 1) * step_s
        sample = wind.between(end_s - step_s, end_s)
        assert sample.values @ sample.seconds(end_s) / step_s == pytest.approx(mean, abs=1e-4)
    assert wind.values.min() >= 0
    assert len(set(wind.between(T0, T0 + step_s).values)) > 5


def test_a_slow_sample_does_not_start_with_a_jump():
    speeds = played(TurbulentWind(Playback(trace_of([5, 9]), 0), 0.1, kaimal(4), T0), 100).values
    changes = abs(np.diff(speeds))
    assert changes[599::600].mean() < 1.5 * changes.mean() < 0.2


def test_a_trace_is_played_round_and_round_at_its_own_times():
    steps = Playback(trace_of([1, 2, 3], 7), lead_s=10).between(T0, T0 + 40)
    assert (steps.time_s - T0).tolist() == [0, 4, 11, 18, 25, 32, 39]
    assert steps.values.tolist() == [2, 3, 1, 2, 3, 1, 2]


def test_a_file_from_another_time_keeps_the_time_of_day_if_it_is_a_day_long():
    hours = np.arange(24.0)
    assert RUN.play(Trace(1_000_080_000 + 3600 * hours, hours, "a day")).at(T0)[0] == 23
    assert RUN.play(Trace(3600 * hours[:12], hours[:12], "half a day")).at(T0)[0] == 0
    assert RUN.play(Trace(T0 + 3600 * (hours[:12] - 5), hours[:12], "of this time")).at(T0)[0] == 5


def test_a_clear_day_is_a_half_sine_and_clouds_cover_their_share_of_it():
    def day(**keys):
        sun = played(CloudyDay(100, SimulationSection(sun_start_hour=0, **keys), RUN), 1440)
        return sun.at(T0 + np.arange(86_400.0))

    clear = day(cloudiness=0)
    assert clear[[0, 6 * 3600, 8 * 3600, 12 * 3600, 19 * 3600]] == pytest.approx([0, 0, 50, 100, 0], abs=1e-6)
    assert clear.sum() / 3600 == pytest.approx(100 * 24 / np.pi, rel=1e-4)
    lit = clear > 1
    shares = np.concatenate([day(cloudiness=0.3, seed=seed)[lit] / clear[lit] for seed in range(3)])
    assert (shares < 0.625).mean() == pytest.approx(0.3, abs=0.08)
    assert (shares.min(), shares.max()) == pytest.approx((0.25, 1), abs=0.01)


def test_the_sun_follows_the_clock_unless_it_is_given_an_hour():
    assert not played(CloudyDay(100, SimulationSection(), RUN), 5).values.any()
    assert played(CloudyDay(100, SimulationSection(sun_start_hour=12), RUN), 5).values.min() > 24


@pytest.mark.parametrize(
    ("header", "keys", "kw"),
    [
        ("GHI [W/m2]", {}, [4, 40, 0]),
        ("ac_power [W]", {}, [0.05, 0.5, 0]),
        ("ac_power [kW]", {}, [50, 80, 0]),
        ("ac_power [W]", {"fit": "peak"}, [8, 80, 0]),
        ("pv", {}, [8, 80, 0]),
    ],
)
def test_panels_follow_a_file_of_irradiance_or_of_power(tmp_path, header, keys, kw):
    rows = "".join(f"2023-11-14T23:0{minute}:00Z,{value}\n" for minute, value in enumerate([50, 500, -2]))
    (tmp_path / "sun.csv").write_text(f"time,{header}\n{rows}")
    solar = {"file": str(tmp_path / "sun.csv"), **keys}
    site = site_with(buyers=[{"id": "roof", "bus": 2, "solar_kw": 80, "solar": solar}])
    assert played(sun_of(site.buyers[0], site.simulation, RUN), 3).values == pytest.approx(kw)


def factors(site, minutes):
    loads, rows = Loads(site, RUN, np.random.default_rng(0)), []
    for minute in range(minutes):
        loads.plan(T0 + 60 * minute, T0 + 60 * minute + 60)
        rows.append(loads.factors.values)
    return loads, np.concatenate(rows)


def test_each_load_wanders_by_itself_with_the_size_and_memory_given():
    _, wander = factors(site_with(simulation={"load_wander": 0.05, "load_wander_s": 12}), 60)
    assert (wander.mean(), wander.std()) == pytest.approx((1, 0.05), abs=0.002)
    shares = (wander - 1) / 0.05
    assert (shares[120:] * shares[:-120]).mean() == pytest.approx(np.exp(-1), abs=0.04)
    assert (shares[:, 1:] * shares[:, :-1]).mean() == pytest.approx(0, abs=0.04)


@pytest.fixture
def profiles(tmp_path):
    rows = "2023-11-14T23:00:00Z,1,40,0\n2023-11-14T23:01:00Z,3,10,0\n"
    (tmp_path / "loads.csv").write_text("time,home (kW),shop (kW),empty (kW)\n" + rows)
    return str(tmp_path / "loads.csv")


def test_profiles_shape_the_loads_of_buses_and_buyers(profiles):
    tables = [
        {"file": profiles, "columns": ["home", "shop"]},
        {"file": profiles, "column": "home", "buses": [7], "fit": "peak"},
    ]
    own = {"file": profiles, "column": "shop"}
    buyers = [{"id": "a", "bus": 2, "solar_kw": 1}, {"id": "b", "bus": 4, "solar_kw": 1, "load": own}]
    loads, rows = factors(site_with(simulation={"loads": tables}, buyers=buyers), 2)
    assert rows[:, [1, 2, 6]] == pytest.approx(np.array([[0.5, 1.6, 1 / 3], [1.5, 0.4, 1]]))
    assert (loads.of_buyer("a", 1).values, loads.of_buyer("b", 3).values) == pytest.approx((150, 10))
    background = loads.background(np.array([T0 + 60]))
    assert (background.net_kw[0, 2], background.kvar[0, 2]) == pytest.approx((0.4 * 90, 0.4 * 40))


@pytest.mark.parametrize(
    ("keys", "said"), [({"column": "empty"}, "is no load"), ({"column": "home", "buses": [1]}, "bus 1 has no load")]
)
def test_a_profile_that_can_shape_nothing_is_refused(profiles, keys, said):
    with pytest.raises(InputError, match=said):
        factors(site_with(simulation={"loads": [{"file": profiles, **keys}]}), 1)
