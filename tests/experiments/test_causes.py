import re

import pandas as pd
import pytest

from gridtick.experiments import replay
from rig import invoke

GUSTS = pd.Series([2.0, 4, 1, 3.5], pd.date_range("2025-06-01", periods=4, freq="1min", tz="UTC"))

TWO_FEEDERS = """name = "cigre"
feeder.network = "cigre_network_mv"
buyers = [{ id = "mill", bus = 6, turbine_radius_m = 40 }]
pools = [
    { id = "dcA", bus = 10, servers = 2000 },
    { id = "dcB", bus = 14, servers = 3000, revenue_per_request = 0.00008 },
]
"""


def test_a_line_that_is_over_its_rating_with_no_trade_is_named(tmp_path):
    (tmp_path / "site.toml").write_text(TWO_FEEDERS)
    said = invoke("replay", tmp_path / "site.toml", "--duration", "4m", "--out", tmp_path).stdout
    assert said.lstrip().startswith("Fluctuation")
    assert re.search(r"line 1-2.*broken even with no trade", said)
    assert "broken even with no trade" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({}, None),
        ({"market.mode": "off"}, None),
        ({"pools.dc31.servers": 300}, "dc31 had no busy server left"),
        ({"buyers.*.bid_per_mwh": 50}, "because of the price"),
        ({"buyers.*.contract_kw": 120}, "load that nobody trades"),
        ({"market.mode": "one-to-one"}, "ignores line losses"),
        ({"simulation.delay_ms": 2000}, "messages take 2000 ms"),
        ({"operator.head": "follow", "operator.target_kw": 1000}, "the sellers have nothing more to give"),
    ],
)
def test_each_cause_is_named_and_no_other(settings, cause):
    why = replay(wind=GUSTS, settings={"buyers.*.wind_offset_days": 0, **settings}).figures["why"]
    assert [cause in sentence for sentence in why] == ([True] if cause else [])
