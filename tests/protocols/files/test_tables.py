"""The reader's own rules, seen through wind files."""

import gzip
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from gridtick.experiments.bench.files import large_files
from gridtick.experiments.bench.rows import Setting
from gridtick.protocols import InputError
from gridtick.protocols.files import text
from gridtick.protocols.files.hints import FileHints
from gridtick.protocols.files.tables import containers
from gridtick.protocols.files.wind import read_wind
from rig import ROOT, T0, invoke, invoke_json

TIMES = pd.to_datetime(T0 + 600 * np.arange(40), unit="s")
SPEEDS = pd.Series(np.arange(40) % 7 + 0.5, TIMES)
HEADER = "time,speed (m/s)\n"
ROWS = [f"{time:%Y-%m-%dT%H:%M}Z,{speed}\n" for time, speed in SPEEDS.items()]
UNCLEAR = f"time;power (kW)\n{T0};1.250\n"


@pytest.fixture
def read(tmp_path):
    def read(content, column=None, **hints):
        (tmp_path / "in.csv").write_text("".join(content), encoding="utf-8")
        return read_wind(tmp_path / "in.csv", column, None, FileHints(**hints))

    return read


def written(header, time_format):
    return [header + "\n", *(f"{time:{time_format}},{speed}\n" for time, speed in SPEEDS.items())]


def with_speeds(rows, speed):
    return [HEADER, *(re.sub(",.*", f",{speed}", row) if n in rows else row for n, row in enumerate(ROWS))]


LAYOUTS = {
    "pandas": (SPEEDS.to_csv(), {}),
    "pandas printed": (SPEEDS.to_frame("speed").to_string(), {}),
    "pandas with two indexes": (SPEEDS.rename("speed").rename_axis("when").reset_index().to_csv(), {}),
    "no header": (ROWS, {}),
    "R": (['"speed"\n', *(f'"{time}",{speed}\n' for time, speed in SPEEDS.items())], {}),
    "heights": ([HEADER, "height,80\n", *ROWS], {}),
    "heights with no label": ([HEADER, ",80\n", *ROWS], {}),
    "descriptions": ([HEADER, "logger clock,north boom\n", *ROWS], {}),
    "dashes": ([HEADER, *ROWS[:9], "-----,-----\n", *ROWS[9:]], {}),
    "footer": ([HEADER, *ROWS, "\nTotal,123\nSource: us, them, and others\n"], {}),
    "joined files": ([HEADER + row for row in ROWS], {}),
    "many titles": ([*(f"key{n},{n}\n" for n in range(299)), HEADER, *ROWS], {}),
    "metadata in a header's words": (["Time zone,Wind speed units\n0,m/s\n", *written("at,value", "%F %R")], {}),
    "intervals": (written("period,speed", "%d.%m.%Y %H:%M - 01.01.2030 00:00"), {}),
    "intervals beside dates": (written("date,hours,speed", "%F,%H:%M-23:59"), {}),
    "C's spelling": (written("time,speed", "%a %b %d %H:%M:%S %Y"), {}),
    "month names": (written("time,speed", '"%B %d, %Y %I:%M %p"'), {}),
    "year first in two digits": (written("time (YY/MM/DD),speed", "%y/%m/%d %H:%M"), {}),
    "two-digit years that follow on": (written("time,speed", "%d/%m/%y %H:%M"), {}),
    "date, hour and minute": (written("date,hour,minute,speed", "%F,%H,%M"), {}),
    "date and HHMM under the name hour": (written("date,hour,speed", "%F,%H%M"), {}),
    "another time beside it": (written("updated,time,speed", "2030-01-01 12:00,%F %R"), {}),
    "local time beside UTC": (written("date,time,time_utc,speed", "2030-01-01,%R,%F %R"), {}),
    "header row": ([*["A note\n"] * 400, HEADER, *ROWS], {"header_row": 401}),
    "time columns": (written("a,b,c,d,e,speed", "%Y,%m,%d,%H,%M"), {"time_columns": ["a", "b", "c", "d", "5"]}),
    "time format": (written("t,speed", "%Y|%j|%Hh%M"), {"time_format": "%Y|%j|%Hh%M"}),
    "both": (written("b,a,speed", "%M'%H,%j/%Y"), {"time_columns": ["a", "b"], "time_format": "%j/%Y %M'%H"}),
    "a spreadsheet's days": (
        ["time,speed\n", *(f"{time.timestamp() / 86_400 + 25_569:.9f},{speed}\n" for time, speed in SPEEDS.items())],
        {"time_format": "excel"},
    ),
    "end stamps": (SPEEDS.shift(freq="10min").to_csv(), {"stamps": "end"}),
    "end stamps by name": (SPEEDS.shift(freq="10min").rename_axis("period_end").to_csv(), {}),
    "scale": ((SPEEDS * 10).to_csv(), {"scale": 0.1}),
    "tenths in the unit": ((SPEEDS * 10).rename("FH (0.1 m/s)").to_csv(), {}),
}


@pytest.mark.parametrize(("content", "hints"), LAYOUTS.values(), ids=LAYOUTS)
def test_the_same_wind_in_each_layout(read, content, hints):
    trace = read(content, **hints)
    assert trace.time_s.tolist() == [time.timestamp() for time in TIMES]
    assert trace.values == pytest.approx(SPEEDS.to_numpy())


@pytest.mark.parametrize("speed", ["400", "-20", "err", "inf", "4,5"])
def test_a_few_bad_cells_are_passed_over_and_many_are_refused(read, speed):
    trace = read(with_speeds({3, 20}, speed))
    assert trace.values.tolist() == SPEEDS.drop(TIMES[[3, 20]]).tolist()
    assert re.search(r"line 5: .* passed over \(2 in all\)", trace.notices[0])
    with pytest.raises(InputError, match=r"(?s)line 5: .* --(column|header-row).* has 'time', 'speed \(m/s\)'"):
        read(with_speeds(range(3, 20), speed))


def test_the_user_can_say_which_mark_is_the_decimal_one(read):
    assert [read(UNCLEAR, decimal_mark=mark).values[0] for mark in ".,"] == [1.25, 1250]


def test_speeds_below_zero_half_of_the_time_are_no_offset(read):
    with pytest.raises(InputError, match="is not a wind speed"):
        read(with_speeds(range(0, 40, 2), -0.2))


def test_a_bad_time_and_a_repeated_one_are_passed_over(read):
    trace = read([HEADER, *ROWS[:5], "2023-11-31T00:00Z,9\n", ROWS[4].replace(",4.5", ",9"), *ROWS[5:]])
    assert trace.values.tolist() == SPEEDS.tolist()
    assert "line 7: time: '2023-11-31T00:00Z' is not a time" in trace.notices[0]
    assert "line 8: has the time of line 6 and another value" in trace.notices[1]


@pytest.mark.parametrize("block", [1, 70, 2**21])
def test_lines_are_counted_across_blocks_and_quoted_line_ends(read, monkeypatch, block):
    monkeypatch.setattr(containers, "BLOCK_CHARACTERS", block)
    notes = {3: '"two\nlines"', 9: '"never closed', 12: "é"}
    rows = [f"{row.strip()},{notes.get(n, '')}\n" for n, row in enumerate(with_speeds({30}, 400)[1:])]
    trace = read(["A title\n\ntime,speed (m/s),note\n", *rows[:20], "\n", *rows[20:]])
    assert trace.values.tolist() == SPEEDS.drop(TIMES[30]).tolist()
    assert "line 36: speed (m/s): '400'" in trace.notices[0]  # 3 lines above, 31 rows, a line end and an empty line.


def test_an_empty_cell_between_spaces_moves_no_value_into_its_column(read):
    rows = [f"{time:%F %R}  {'' if n == 5 else speed}  99\n" for n, (time, speed) in enumerate(SPEEDS.items())]
    assert read(["time  speed  dir\n", *rows]).values.tolist() == SPEEDS.drop(TIMES[5]).tolist()


def test_without_times_heights_and_totals_are_no_samples_and_a_missing_one_keeps_its_step(read):
    trace = read("Temp,Speed\nC,m/s\n80,80\n4,5\n4,6\n4,0\n4,7\nTotal,18\n", step_s=60)
    assert trace.values.tolist() == [5, 6, 0, 7]
    assert read('speed\n5\n""\n-\n7\n', step_s=60).time_s.tolist() == [0, 180]


def test_repeated_names_matter_only_where_they_are_used(read):
    trace = read(["time,speed (m/s),flag,flag\n", *(row.strip() + ",a,b\n" for row in ROWS)])
    assert "line 1: several columns are named 'flag'" in trace.notices[0]
    twice = ["time,speed,speed\n", *(row.strip() + ",1\n" for row in ROWS)]
    with pytest.raises(InputError, match="Pick one with --column: 'speed #1', 'speed #2'"):
        read(twice)
    assert read(twice, "speed #2").values.tolist() == [1] * 40


@pytest.mark.parametrize("first_year", [1987, 1988, 1962])
def test_a_whole_typical_year_runs_on_hour_by_hour(read, first_year):
    years = [first_year, 1996, 1961, 1980, 1980, 2003, 1977, 1990, 1991, 1992, 1975, 1999]
    hours = pd.date_range("2001", periods=8760, freq="h")
    rows = [f"{time:%m/%d}/{years[time.month - 1]},{time.hour + 1:02}:00,{time.month}\n" for time in hours]
    trace = read(['1,"A, B",NC,-5.0,36,-79,273\nDate (MM/DD/YYYY),Time (HH:MM),Wspd (m/s)\n', *rows])
    assert trace.values.tolist() == hours.month.tolist()
    assert set(np.diff(trace.time_s)) == {3600}
    assert f"{pd.Timestamp(trace.start_s, unit='s'):%m-%d %H}" == "01-01 05"


def test_a_missing_year_is_a_gap_and_no_typical_year(read):
    trace = read("time,speed\n2018-12-31T22:00Z,1\n2018-12-31T23:00Z,2\n2020-01-01T00:00Z,3\n2020-01-01T01:00Z,4\n")
    assert np.diff(trace.time_s).tolist() == [3600, 365 * 86_400 + 3600, 3600]


@pytest.mark.parametrize(("day", "hours", "start"), [("10-27", 25, "10-26T22"), ("03-31", 23, "03-30T23")])
def test_hours_numbered_from_one_run_through_a_clock_change(read, day, hours, start):
    rows = [f"2024-{day},{hour},{hour}\n" for hour in range(1, hours + 1)]
    trace = read(["date,hour ending,speed (m/s)\n", *rows], zone="Europe/Madrid")
    assert (trace.time_s - pd.Timestamp(f"2024-{start}:00Z").timestamp()).tolist() == [3600 * n for n in range(hours)]


def test_hours_1_to_24_start_at_midnight_unless_the_user_says_otherwise(read):
    content = ["year,month,day,hour,speed\n", *(f"2024,1,1,{hour},5\n" for hour in range(1, 25))]
    midnight_s = pd.Timestamp("2024-01-01T00:00Z").timestamp()
    assert read(content).start_s == midnight_s
    assert read(content, stamps="start").start_s == midnight_s + 3600


def test_fast_samples_divide_their_second_and_the_first_ones_end_it(read):
    rows = [f"2023-11-14 23:00:0{n // 4},{n}\n" for n in range(2, 15)]
    assert (read(["time,speed\n", *rows]).time_s - T0).tolist() == [n / 4 for n in range(2, 15)]


def test_two_turbines_in_each_second_are_no_fast_samples(read):
    rows = [f"2023-11-14 23:00:0{n // 2},T{n % 2},{n}\n" for n in range(12)]
    with pytest.raises(InputError, match="Pick one turbine with --where turbine=T1"):
        read(["time,turbine,speed\n", *rows])


def test_a_step_divides_a_stamp_that_is_only_a_date(read):
    rows = [f"2024-01-0{1 + n // 48},{n % 48 + 1},{n % 9}\n" for n in range(96)]
    assert set(np.diff(read(["date,slot,speed\n", *rows], step_s=1800).time_s)) == {1800}


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ([*["A note\n"] * 320, HEADER, *ROWS], "first 300 lines, which are all that is searched.* --header-row N"),
        (written("t,speed", "%j|%H"), "no column that holds times. Name it with --time-columns.* has 't', 'speed'"),
        (written("time,speed", "%j|%H"), "'318|23' is not a time.* --time-format"),
        (written("time,temperature", "%F %R"), "no column is named like the wind. Pick one with --column"),
        ("time,speed\n01/01/2024,1\n02/01/2024,2\n03/01/2024,3\n", "day first or month first. Add --date-order"),
        (UNCLEAR, "a decimal mark or a thousands mark.* --decimal-mark"),
        (HEADER + "x" * (2**23), "has a line of over"),
    ],
    ids=range(7),
)
def test_a_refusal_gives_the_cause_and_a_flag(read, content, said):
    with pytest.raises(InputError, match="(?s)" + said):
        read(content)


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--scale", "0"], "--scale: '0.0' must be a factor"),
        (["--header-row", "-1"], "--header-row: '-1' must be greater"),
        (["--decimal-mark", "x"], "--decimal-mark: 'x' must be"),
        (["--format", "knim"], "did you mean 'knmi'"),
        (["--time-format", "%Q"], "--time-format '%Q'"),
        (["--time-format", "iso"], "'iso' is no time format"),
        (["--kind", "load", "--unit", "W"], "Convert a load file with --scale"),
    ],
)
def test_a_bad_flag_is_named(tmp_path, flags, said):
    (tmp_path / "in.csv").write_text("".join([HEADER, *ROWS]))
    with pytest.raises(InputError, match=re.escape(said)):
        invoke("trace", tmp_path / "in.csv", *flags)


def test_a_flag_that_was_meant_for_another_file_does_no_harm(read):
    trace = read([HEADER, *ROWS], header_row=5, time_columns=["Zeit"], time_format="%d.%m.%Y")
    assert trace.values.tolist() == SPEEDS.tolist()
    assert ["no header on line 5" in trace.notices[0], "no time column 'Zeit'" in trace.notices[1]] == [True, True]


def test_a_format_is_added_as_the_docs_show(tmp_path):
    section = (ROOT / "docs/files.md").read_text(encoding="utf-8").partition("## Declaring a format")[2]
    sample, declaration = re.findall(r"(?s)```(?:text|toml)\n(.*?)```", section)[:2]
    (tmp_path / "mast.csv").write_text(sample)
    (tmp_path / "acme.toml").write_text(declaration)
    with pytest.raises(InputError, match="no column is named like the wind"):
        invoke("trace", tmp_path / "mast.csv")
    facts = invoke_json("trace", tmp_path / "mast.csv", "--format", tmp_path / "acme.toml")
    assert (facts["format"], facts["start"], facts["missing"]) == ("Acme logger", "2024-03-01T00:00:00+02:00", 1)
    assert facts["mean_m_s"] == pytest.approx(10 * 1852 / 3600, abs=1e-6)  # 95 and 105 tenths of a knot.

    (tmp_path / "acme.toml").write_text(declaration.replace("scale", "scal"))
    with pytest.raises(InputError, match=r"acme.columns.0.scal: there is no such key; did you mean 'scale'"):
        invoke("trace", tmp_path / "mast.csv", "--format", tmp_path / "acme.toml")


def test_an_oversize_file_is_refused_before_it_is_opened_or_pandas_is_imported(tmp_path):
    with (tmp_path / "in.csv").open("wb") as file:
        file.truncate(text.MAX_FILE_BYTES + 1)
    code = "import sys; sys.modules['pandas'] = sys.modules['pyarrow'] = None; from gridtick.cli import main; main()"
    done = subprocess.run([sys.executable, "-c", code, "trace", tmp_path / "in.csv"], capture_output=True, text=True)
    assert (done.returncode, "is over 2 GiB" in done.stderr) == (2, True)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_file_too_long_to_hold_is_read_from_the_disk(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(text, "_HELD_BYTES", 10)
    (tmp_path / "in.csv").write_bytes(pack("".join([HEADER, *ROWS]).encode()))
    assert read_wind(tmp_path / "in.csv").values.tolist() == SPEEDS.tolist()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap on memory")
def test_the_benchmark_agrees_with_pandas_and_refuses_within_the_cap(tmp_path):
    reading, _, refusing = large_files(Setting(quick=True, folder=tmp_path))
    assert reading.details["same_values"]
    assert refusing.details["refused"]
