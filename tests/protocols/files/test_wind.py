import gzip
import io
import re
import zipfile
from datetime import datetime

import openpyxl
import pandas as pd
import pytest

from gridtick.protocols import InputError
from gridtick.protocols.files import text
from gridtick.protocols.files.hints import FileHints
from gridtick.protocols.files.wind import read_wind
from rig import T0, invoke, invoke_json, shared, trace_of

PLAIN = "time,speed\n2023-11-14T23:00:00Z,4.5\n2023-11-14T23:01:00Z,6\n"
MIDC = "DATE (MM/DD/YYYY),MST,Peak Wind Speed @ 50m [m/s],Avg Wind Speed @ 50m [m/s]\n"
MIDC += "11/14/2023,16:00,9,4.5\n11/14/2023,16:01,9,6\n"


WINDOGRAPHER = """Created 20-11-2023 by Windographer

Latitude = N 55.5
Time zone: UTC+01:00
Calm threshold = 0m/s

Time stamps indicate the end of the time step.

Date/Time\tSpd 80m N [m/s]\tSpd 80m N SD [m/s]\tDir 78m [°]
15/11/2023 00:01\t4.5\t0.3\t10
15/11/2023 00:02\t6\t0.4\t12
15/11/2023 00:03\t9999\t9999\t12
"""
SCADA = """# Turbine: T1
# Time zone: UTC
# Date and time,Wind speed (m/s),"Wind speed, Standard deviation (m/s)",Rotor speed (RPM),Power (kW)
2023-11-14 23:00:00,4.5,0.5,9,-3
2023-11-14 23:01:00,6,0.5,9,480
"""
FARM = "Wind_turbine_name;Date_time;P_avg;Ws_avg\n" + "".join(
    f"{name};2023-11-15T00:0{minute}:00+01:00;9;{speed}\n"
    for minute in range(9)
    for name, speed in (("A", 4), ("B", 5))
)
FRAME = pd.DataFrame({"speed": [4.5, 6]}, index=pd.to_datetime([T0, T0 + 60], unit="s", utc=True).tz_convert("CET"))
ROWS = [["Mast 4"], [], ["Time", "Speed"], [None, "m/s"], [datetime(2023, 11, 14, 23), 4.5]]
ROWS += [[datetime(2023, 11, 14, 23, 0, 59, 999_000), 6]]


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def zipped(**files):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return file.getvalue()


def read(tmp_path, content, column=None, unit=None, **hints):
    path = tmp_path / "wind.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_wind(path, column, unit, FileHints(**hints))


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        MIDC,
        "Year,DOY,MST,Avg Wind Speed @ 3m [m/s]\n2023,318,1600,4.5\n2023,318,1601,6\n2023,318,1602,-7999\n",
        PLAIN.encode("utf-16"),
        PLAIN.encode("utf-8-sig"),
        "Wind speed, by time\n\n" + PLAIN.upper().replace("\n", "\r\n\r\n"),
        "time;speed\n14.11.2023 23:00;4,5\n14.11.2023 23:01;6\n;\n",
        "speed\ttime\n6\t1700002860\n4.5\t1700002800\n4.5\t1700002800\n",
        "time,speed (km/h)\n2023-11-15 00:00+01:00,16.2\n2023-11-15 00:01+01:00,21.6\n",
        "time,speed\n11/14/2023 11:00 PM,4.5\n11/14/2023 11:01 PM,6\n",
        WINDOGRAPHER.encode("cp1252"),
        SCADA,
        "Date/Time,LV ActivePower (kW),Wind Speed (m/s)\n14 11 2023 23:00,3,4.5\n14 11 2023 23:01,4,6\n",
        "YYYY MM DD hh mm WSPD\n#yr mo dy hr mn m/s\n2023 11 14 23  0  4.5\n2023 11 14 23 1 6\n2023 11 14 23 2 99.0\n",
        "time        speed\n2023-11-14 23:00   4.5\n2023-11-14 23:01   6\n",
        "Datum;Uhrzeit;Windgeschwindigkeit\n;;[km/h]\n14.11.23;23:00;16,2\n14.11.23;23:01;21,6\n",
        "time,wind_speed_knots\n202311142300,8.7473002\n202311142301,11.663067\n",
        "Time (UTC-05:00),Speed (mph)\n14-Nov-2023 18:00,10.066213\n14-Nov-2023 18:01,13.421618\n",
        "ts,u,v\n1700002800000,-2.7,3.6\n1700002860000,0,-6\n",
        "sep=;\nExport date;2024-01-01\ntime;speed\n2023/11/14 23:00;4.5\n2023/11/14 23:01;6\n",
        gzip.compress(PLAIN.encode()),
        zipped(wind=PLAIN),
        FRAME.to_parquet(),
        workbook(Notes=[["Wind speed by time"]], Data=ROWS),
    ],
    ids=range(24),
)
def test_the_same_wind_in_each_spelling(tmp_path, content):
    trace = read(tmp_path, content)
    assert trace.time_s.tolist() == [T0, T0 + 60]
    assert trace.values == pytest.approx([4.5, 6])


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("", "it is empty"),
        ("time,speed\n", "no rows under the header"),
        ("1,2\n3,4\n", "no header row found"),
        (b"\x89PNG\x00\x00", "not a text file"),
        (gzip.compress(PLAIN.encode())[:-9], "damaged or cut short"),
        (zipped(a=PLAIN, b=PLAIN), "holds 2 files"),
        (FRAME.to_parquet()[:-20], "cannot be read as Parquet"),
        (workbook(North=ROWS, South=ROWS), "Pick one with --sheet North, South"),
        (workbook(Data=[*ROWS, [datetime(2023, 11, 15), "calm"]]), "line 7: Speed: 'calm' is not a number"),
        (FARM, "Pick one Wind_turbine_name with --where Wind_turbine_name=B"),
        (PLAIN.replace("speed", "power"), "has no unit, and does not look like m/s. Add --unit"),
        ("time,speed\n" + "".join(f"{T0 + n},2{n % 9}\n" for n in range(20)), "Add --unit"),
        ("time,speed\n14/03/15 0:00,3\n", "could be day first or year first. Add --date-order"),
        ("Year,Month,Day,speed\n2023,2,29,3\n", "Day: '29' is not a day of that month"),
        (PLAIN.replace(",6", ",calm"), "line 3: speed: 'calm' is not a number"),
        (PLAIN.replace(",6", ",inf"), "line 3: speed: 'inf' is not a number"),
        (PLAIN.replace(",6", ",-3"), "line 3: speed: '-3' is not a wind speed"),
        (PLAIN.replace("4.5", "4,5"), "line 2: has more cells than the header's 2"),
        (PLAIN.replace("23:01", "25:01"), "line 3: time: '2023-11-14T25:01:00Z' is not a time"),
        (PLAIN.replace("23:01", "23:00"), "line 3: has the time of line 2 and another value"),
        (PLAIN.replace("01:00Z", "01:00"), "differs from the first row in giving a zone"),
        (PLAIN.replace("speed", "speed [ft/s]"), "the unit 'ft/s' is not one of"),
        ("time,speed\n01/02/2024 10:00,3\n", "Add --date-order"),
        ("time,speed\n45244.95,3\n", "neither Unix seconds nor"),
        (MIDC.replace("Peak Wind Speed @ 50m", "Avg Wind Speed @ 80m"), "Pick one with --column"),
    ],
    ids=range(25),
)
def test_what_cannot_be_read_is_named(tmp_path, content, said):
    with pytest.raises(InputError, match=re.escape(said)):
        read(tmp_path, content)


def test_flags_settle_what_the_file_cannot(tmp_path):
    assert read(tmp_path, MIDC.replace("Peak Wind Speed @ 50m", "Avg Wind Speed @ 80m"), column="80m").values[0] == 9
    trace = read(tmp_path, "time,speed\n02/01/1970 00:00,3\n", date_order="dmy")
    assert trace.start_s == 86_400
    assert "read as UTC" in trace.notices[-1]
    assert read(tmp_path, FARM, where={"wind_turbine_name": "B"}).values.tolist() == [5] * 9
    assert read(tmp_path, workbook(North=ROWS[:-1], South=ROWS), sheet="South").values.tolist() == [4.5, 6]
    assert read(tmp_path, PLAIN, unit="km/h").values.tolist() == pytest.approx([1.25, 6 / 3.6])
    assert read(tmp_path, "speed\n4\n5\n", step_s=0.5).time_s.tolist() == [0, 0.5]


def test_power_stands_in_for_speed(tmp_path):
    trace = read(tmp_path, SCADA, column="Power")
    assert (trace.unit, trace.values.tolist()) == ("kW", [-3, 480])
    assert read(tmp_path, 'time;Power [W]\n1700002800;"1.250.000,5"\n1700002860;2.000\n').values.tolist() == [
        1250.0005,
        2,
    ]


@pytest.mark.parametrize("order", [1, -1])
def test_the_hour_that_comes_twice_is_told_by_the_order_of_the_rows(tmp_path, order):
    clock = ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"]
    content = "time,speed\n" + "".join([f"2024-10-27 {time},{n}\n" for n, time in enumerate(clock)][::order])
    with pytest.raises(InputError, match="add --zone"):
        read(tmp_path, content)
    trace = read(tmp_path, content, zone="Europe/Copenhagen")
    assert trace.values.tolist() == [0, 1, 2, 3, 4, 5]
    assert (trace.time_s - pd.Timestamp("2024-10-26T23:30Z").timestamp()).tolist() == list(range(0, 10_800, 1800))


def test_a_time_that_the_clock_skips_is_refused(tmp_path):
    with pytest.raises(InputError, match="does not exist in Europe/Copenhagen"):
        read(tmp_path, "time,speed\n2024-03-31 02:30,3\n", zone="Europe/Copenhagen")


def test_the_size_limit_counts_what_is_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MAX_FILE_BYTES", 10_000)
    with pytest.raises(InputError, match="GiB unpacked"):
        read(tmp_path, gzip.compress(PLAIN.encode() + b"\n" * 20_000))


def test_samples_within_a_cycle_are_averaged():
    trace = trace_of([1, 3, 5, 7], step_s=0.005).no_faster_than(0.01)
    assert (trace.values.tolist(), trace.step_s) == ([2, 6], pytest.approx(0.01, abs=1e-5))


def test_trace_shows_gaps_and_stuck_stretches(tmp_path):
    rows = [f"{T0 + 600 * n},{2 if 3 <= n < 10 else n}\n" for n in range(20) if n not in (2, 14, 15)]
    (tmp_path / "w.csv").write_text("time,speed (m/s)\n" + "".join(rows))
    facts = invoke_json("trace", tmp_path / "w.csv")
    assert [(gap["start"][11:16], gap["length_s"]) for gap in facts["gaps"]] == [("23:20", 600), ("01:20", 1200)]
    assert facts["stuck"] == [
        {"start": "2023-11-14T23:30:00Z", "end": "2023-11-15T00:40:00Z", "length_s": 4200, "value": 2}
    ]
    assert "70 min from 2023-11-14T23:30:00Z at 2" in invoke("trace", tmp_path / "w.csv").stdout


def test_a_sample_holds_and_the_trace_wraps():
    trace = trace_of([1, 2, 3])
    assert [trace.at(T0 + s) for s in (0, 59.9, 179, 180, 420)] == [
        (1, T0 + 60),
        (1, T0 + 60),
        (3, T0 + 180),
        (1, T0 + 240),
        (2, T0 + 480),
    ]


@pytest.mark.parametrize(
    ("name", "flags", "samples", "mean", "zone"),
    [
        ("wind/nwtc-m2-2014-03-1min.txt", [], 44_640, 6.2096, "UTC-07:00"),
        ("wind/nwtc-m2-2014-2018-hourly.csv", [], 43_823, 4.5999, None),
        ("wind/midc-raw-tucson.txt", [], 1440, 1.9195, "UTC-07:00"),
        ("wind/wind-toolkit-2012.csv", ["--column", "100m"], 8760, 8.6492, "UTC-06:00"),
        ("wind/toa5-mast-10min.csv", ["--column", "Spd80mN"], 8996, 8.7506, None),
        ("wind/toa5-sonic-20hz.dat", [], 18_000, 1.7676, None),
        ("wind/ameriflux-gold-10hz-5h.csv", [], 179_989, 3.5893, "UTC"),
        ("wind/dwd-2020-10min.txt", [], 52_695, 3.3364, None),
        ("wind/ndbc-46097-2019-08.txt", [], 4464, 3.6316, None),
        ("wind/open-meteo-2023.csv", ["--column", "100m"], 8808, 7.8777, "UTC"),
    ],
)
def test_real_wind_files(name, flags, samples, mean, zone):
    facts = invoke_json("trace", shared(f"data/{name}"), *flags)
    assert (facts["samples"], facts["mean_m_s"], facts["zone"]) == (samples, pytest.approx(mean, abs=1e-4), zone)
