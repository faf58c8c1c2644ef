"""Solar, load and target files, and the way into pandas and back."""

import numpy as np
import pandas as pd
import pytest

from gridtick.protocols import InputError
from gridtick.protocols.files.frames import load_series, price_frame, solar_series, trace_from_series, wind_series
from gridtick.protocols.files.hints import FileHints
from gridtick.protocols.files.loads import read_load, read_loads
from gridtick.protocols.files.solar import read_solar
from gridtick.protocols.files.targets import read_target
from rig import T0, invoke_json


@pytest.fixture
def file(tmp_path):
    def file(names, rows, step_s=900):
        lines = [f"{T0 + step_s * number},{row}\n" for number, row in enumerate(rows)]
        (tmp_path / "in.csv").write_text(f"time,{names}\n" + "".join(lines))
        return tmp_path / "in.csv"

    return file


@pytest.mark.parametrize(
    ("name", "unit", "size"),
    [
        ("PV power (W)", "kW", 0.001),
        ("pv_w", "kW", 0.001),
        ("Yield (kWh)", "kW", 4),
        ("GHI [W/m²]", "W/m2", 1),
        ("Irradiation (Wh/m2)", "W/m2", 4),
        ("output", "", 1),
    ],
)
def test_sun_is_converted_and_is_zero_at_night(file, name, unit, size):
    trace = read_solar(file(name, [-2, 400, 100]))
    assert (trace.unit, trace.values.tolist()) == (unit, pytest.approx([0, 400 * size, 100 * size]))


def test_production_that_is_written_as_negative_needs_a_scale(file):
    path = file("pv (kW)", [0, -40, -10])
    with pytest.raises(InputError, match="add --scale -1"):
        read_solar(path)
    assert read_solar(path, hints=FileHints(scale=-1)).values.tolist() == [0, 40, 10]


def test_loads_keep_their_sign_and_each_has_its_own_unit_and_gaps(file):
    loads = read_loads(file("a (MW),a2 (kWh),shape", ["1,1,0.5", "-2,,1", "-9999,3,1"]), ["a", "a2", "shape"])
    assert {name: (trace.unit, trace.values.tolist()) for name, trace in loads.items()} == {
        "a": ("kW", [1000, -2000]),
        "a2": ("kW", [4, 12]),
        "shape": ("", [0.5, 1, 1]),
    }


def test_a_register_and_another_quantity_are_no_load(file):
    with pytest.raises(InputError, match="only rises"):
        read_load(file("meter (kWh)", range(20)))
    with pytest.raises(InputError, match="is in m/s"):
        read_load(file("speed (m/s)", [1, 2]))


def test_a_target_is_not_scaled_twice_and_may_be_minus_999(file):
    path = file("target (kW)", [-800, -999, 50])
    assert read_target(path, hints=FileHints(scale=2)).values.tolist() == [-800, -999, 50]
    assert invoke_json("trace", path, "--scale", 2)["max_kw"] == 100


def test_times_of_day_alone_run_on_past_midnight(tmp_path):
    (tmp_path / "in.csv").write_text("time,mult\n23:00:00,1\n24:00:00,2\n01:00:00,3\n")
    trace = read_load(tmp_path / "in.csv")
    assert ((trace.time_s / 3600).tolist(), trace.dated) == ([23, 24, 25], False)


@pytest.mark.parametrize(
    ("names", "kind"),
    [
        ("GHI,wind speed", "wind"),
        ("GHI,temperature", "solar"),
        ("demand,temperature", "load"),
        ("setpoint,temperature", "target"),
        ("avg_cpu,memory", "workload"),
        ("day_ahead_per_mwh,load", "prices"),
        ("Power (kW),temperature", "wind"),
    ],
)
def test_trace_tells_the_kind_from_the_header(file, names, kind):
    assert invoke_json("trace", file(names, ["1,2", "3,4"]))["kind"] == kind


def test_files_come_into_pandas_with_their_zone_and_unit(file):
    path = file("speed (km/h),GHI (W/m2),load (MW),day_ahead", ["18,5,1,30", "36,6,2,40"])
    wind = wind_series(path, zone="Europe/Oslo")
    assert (wind.tolist(), str(wind.index[0])) == ([5, 10], "2023-11-15 00:00:00+01:00")
    assert (solar_series(path).name, load_series(path).tolist()) == ("solar_w_m2", [1000, 2000])
    np.testing.assert_equal(price_frame(path).to_numpy(), [[30, np.nan, np.nan], [40, np.nan, np.nan]])
    assert trace_from_series(wind).time_s.tolist() == [T0, T0 + 900]
    assert trace_from_series(load_series(path)).unit == "kW"
    with pytest.raises(InputError, match="did you mean 'zone'"):
        wind_series(path, zones="UTC")


MINUTES = pd.to_datetime([T0, T0 + 60], unit="s", utc=True)


def test_a_series_is_sorted_and_converted():
    trace = trace_from_series(pd.Series([36, 18], MINUTES[::-1].as_unit("s")), "km/h")
    assert (trace.time_s.tolist(), trace.values.tolist()) == ([T0, T0 + 60], [5, 10])
    assert trace_from_series(pd.Series([1, 2], pd.to_timedelta([0, 10], "ms"))).time_s.tolist() == [0, 0.01]


@pytest.mark.parametrize(
    ("series", "said"),
    [
        (pd.Series([1, 2]), "its index must hold times"),
        (pd.DataFrame({"a": [1, 2]}, MINUTES), "Pick one column"),
        (pd.Series([1, "calm"], MINUTES), "is not a number"),
        (pd.Series([1, 400], MINUTES), "400 at 2023-11-14 23:01:00"),
        (pd.Series([np.nan, np.nan], MINUTES), "has no values"),
        (pd.Series([1, 2], MINUTES[[0, 0]]), "has two values at"),
    ],
    ids=range(6),
)
def test_what_is_wrong_with_a_series_is_named(series, said):
    with pytest.raises(InputError, match=said):
        trace_from_series(series)
