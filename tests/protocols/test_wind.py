import re

import pytest

from gridtick.protocols import InputError
from gridtick.protocols.wind import read_wind
from rig import M2, T0, shared, trace_of

PLAIN = "time,speed\n2023-11-14T23:00:00Z,4.5\n2023-11-14T23:01:00Z,6\n"
MIDC = "DATE (MM/DD/YYYY),MST,Peak Wind Speed @ 50m [m/s],Avg Wind Speed @ 50m [m/s]\n"
MIDC += "11/14/2023,16:00,9,4.5\n11/14/2023,16:01,9,6\n"


def read(tmp_path, content, **options):
    path = tmp_path / "wind.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_wind(path, **options)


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
    ],
    ids=range(10),
)
def test_the_same_wind_in_each_spelling(tmp_path, content):
    trace = read(tmp_path, content)
    assert trace.time_s.tolist() == [T0, T0 + 60]
    assert trace.speed_m_s == pytest.approx([4.5, 6])


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("", "it is empty"),
        ("time,speed\n", "no rows under the header"),
        ("1,2\n3,4\n", "no header row found"),
        (b"PK\x03\x04\x00\x00", "not a text file"),
        (PLAIN.replace(",6", ",calm"), "line 3: speed: 'calm' is not a number"),
        (PLAIN.replace(",6", ",inf"), "line 3: speed: 'inf' is not a number"),
        (PLAIN.replace(",6", ",-3"), "line 3: speed: '-3' is not a wind speed"),
        (PLAIN.replace("4.5", "4,5"), "line 2: has more cells than the header's 2"),
        (PLAIN.replace("23:01", "25:01"), "line 3: time: '2023-11-14T25:01:00Z' is not a time"),
        (PLAIN.replace("23:01", "23:00"), "line 3: has the time of line 2 and another speed"),
        (PLAIN.replace("01:00Z", "01:00"), "differs from the first row in giving a zone"),
        (PLAIN.replace("speed", "speed [ft/s]"), "the unit [ft/s] is not one of"),
        ("time,speed\n01/02/2024 10:00,3\n", "Add --date-order"),
        ("time,speed\n45244.95,3\n", "neither Unix seconds nor"),
        (MIDC.replace("Peak Wind Speed @ 50m", "Avg Wind Speed @ 80m"), "Pick one with --column"),
    ],
    ids=range(15),
)
def test_what_cannot_be_read_is_named(tmp_path, content, said):
    with pytest.raises(InputError, match=re.escape(said)):
        read(tmp_path, content)


def test_flags_settle_what_the_file_cannot(tmp_path):
    assert read(tmp_path, MIDC.replace("Peak Wind Speed @ 50m", "Avg Wind Speed @ 80m"), column="80m").speed_m_s[0] == 9
    trace = read(tmp_path, "time,speed\n02/01/1970 00:00,3\n", date_order="dmy")
    assert trace.start_s == 86_400
    assert "read as UTC" in trace.notices[0]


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
    ("name", "samples", "mean"),
    [
        (M2, 44_640, 6.2096),
        ("data/wind/nwtc-m2-2014-2018-hourly.csv", 43_823, 4.5999),
        ("data/wind/midc-raw-tucson.txt", 1440, 1.9195),
    ],
)
def test_real_midc_exports(name, samples, mean):
    trace = read_wind(shared(name))
    assert (len(trace.time_s), trace.speed_m_s.mean()) == pytest.approx((samples, mean), abs=1e-4)
