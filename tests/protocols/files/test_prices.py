import numpy as np
import pandas as pd
import pytest

from gridtick.protocols import InputError
from gridtick.protocols.errors import noticed
from gridtick.protocols.files.hints import PriceHints
from gridtick.protocols.files.prices import DOUBTFUL, read_prices
from gridtick.protocols.terms import PRICES, Terms
from rig import T0, invoke, invoke_json

DAY_AHEAD, SHORTFALL, SURPLUS = PRICES
ENERGINET = """HourUTC;ImbalancePriceEUR;BalancingPowerPriceUpEUR;BalancingPowerPriceDownEUR
2021-10-31 22:00;30,0;50,0;30,0
2021-10-31 23:00;31,0;51,0;31,0
"""


@pytest.fixture
def read(tmp_path):
    def read(*contents, version=2, **hints):
        paths = [tmp_path / f"{number}.csv" for number in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_text(content)
        return read_prices(paths, "EUR", PriceHints(**hints), version)

    return read


def values(schedules):
    return {one.name: [None if np.isnan(value) else value for value in one.values] for one in schedules}


def pairs(changed=None, count=20):
    rows = [f"{T0 + 3600 * hour},{(changed or {}).get(hour, '50,30')}\n" for hour in range(count)]
    return "time,shortfall_per_mwh,surplus_per_mwh\n" + "".join(rows)


def test_denmark_has_a_single_price_from_its_midnight_on_1_november_2021(read):
    assert values(read(ENERGINET)) == {SHORTFALL: [50, 31], SURPLUS: [30, 31]}


def test_the_up_and_down_prices_stay_in_version_1_and_where_they_are_named(read):
    both = {SHORTFALL: [50, 51], SURPLUS: [30, 31]}
    assert values(read(ENERGINET, version=1)) == both
    assert values(read(ENERGINET, shortfall_column="UpEUR", surplus_column="DownEUR")) == both


def test_up_and_down_prices_that_stand_in_for_the_single_one_are_doubtful(read):
    assert values(read(ENERGINET.replace("ImbalancePriceEUR", "ImbalanceMWh")))[DOUBTFUL] == [None, 1]


@pytest.mark.parametrize(
    ("content", "first", "second"),
    [
        ("Time (CET/CEST),day_ahead\n15.01.2024 12:00,1\n", "12:00", "11:00"),
        ("period_end,day_ahead\n2024-01-15T12:00Z,1\n2024-01-15T13:00Z,1\n", "12:00", "11:00"),
        ("year,month,day,hour,day_ahead\n2024,1,15,12,1\n2024,1,15,24,1\n", "12:00", "11:00"),
        ('"Time (CET/CEST)",day_ahead\n15.01.2024 12:00 - 15.01.2024 13:00,1\n', "11:00", "11:00"),
    ],
)
def test_version_1_takes_stamps_as_the_first_release_did_where_that_could_read_them(read, content, first, second):
    starts = [pd.Timestamp(read(content, version=version)[0].time_s[0], unit="s") for version in (1, 2)]
    assert [f"{start:%R}" for start in starts] == [first, second]


def test_hours_hold_for_an_hour_in_a_file_that_goes_on_in_quarters(read):
    minutes = [0, 60, 120, 180, 195, 210, 240]
    content = "time,day_ahead\n" + "".join(f"{T0 + 60 * minute},{minute}\n" for minute in minutes)
    asked = T0 + 60 * np.array([59.0, 179, 200, 230])
    np.testing.assert_equal(Terms(read(content)).at(DAY_AHEAD, asked), [0, 120, 195, np.nan])
    np.testing.assert_equal(Terms(read(content, version=1)).at(DAY_AHEAD, asked), [np.nan, np.nan, 195, np.nan])


@pytest.mark.parametrize(("cells", "mended"), [("30,40", 35), ("#REF!,30", None), ("5e9,30", None)])
def test_a_few_bad_prices_are_doubtful_and_many_are_refused(read, cells, mended):
    with noticed() as notices:
        prices = values(read(pairs({2: cells, 7: cells})))
    assert prices[SHORTFALL][1:4] == [50, mended, 50]
    assert [hour for hour, value in enumerate(prices[DOUBTFUL]) if value] == [2, 7]
    assert "line 4" in notices[0]
    assert "(2 in all)" in notices[0]
    with pytest.raises(InputError, match=r"line 2: .*10 of 20 rows"):
        read(pairs(dict.fromkeys(range(10), cells)))


def test_a_later_file_ends_the_doubt_where_it_gives_the_prices_anew(read):
    terms = Terms(read(pairs({2: "30,40", 7: "30,40"}), pairs(count=5)))
    np.testing.assert_equal(terms.at(DOUBTFUL, T0 + 3600 * np.array([2.0, 7])), [np.nan, 1])


def test_a_repeated_time_is_doubtful_but_refused_in_a_file_with_no_zone(read):
    rows = "".join(f"2024-10-27 {hour:02}:00,{n}\n" for n, hour in enumerate([0, 1, 2, 2, 3, 4]))
    assert values(read("time_utc,day_ahead\n" + rows))[DOUBTFUL] == [None, None, 1, None, None]
    with pytest.raises(InputError, match="add the key zone = ZONE if the clock changed"):
        read("time,day_ahead\n" + rows)


def test_any_columns_can_be_named_and_scaled(read, tmp_path):
    content = f"time,Spot (ct/kWh),reBAP (ct/kWh)\n{T0},9,12\n"
    with pytest.raises(InputError, match=r"(?s)the key day_ahead_column = NAME.* has 'time', 'Spot"):
        read(content)
    with pytest.raises(InputError, match=r"is a price per kWh.* the key scale = 10 for cents"):
        read(content, day_ahead_column="Spot")
    prices = read(content, day_ahead_column="Spot", imbalance_column="3", scale=10)
    assert values(prices) == {DAY_AHEAD: [90], SHORTFALL: [120], SURPLUS: [120]}

    (tmp_path / "in.csv").write_text(f"period,member,contract_mwh,actual_mwh\n{T0},a,1,0\n")
    flags = ["--day-ahead-column", "Spot", "--imbalance-column", "reBAP", "--price-scale", 10]
    result = invoke_json("settle", tmp_path / "in.csv", "--prices", tmp_path / "0.csv", *flags)
    assert (result["energy"], result["total"]) == ({"a": 90}, 30)
    assert "mean 90.00 a MWh" in invoke("trace", tmp_path / "0.csv", *flags).stdout
