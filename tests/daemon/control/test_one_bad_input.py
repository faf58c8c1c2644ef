"""No single reading or sensor can swing the market."""

import pytest

from gridtick.daemon.control.tally import Slice
from gridtick.protocols import InputError, load_site
from gridtick.protocols.messages import MeterReading, SolarSample, WindSample
from gridtick.protocols.site.datafiles import read_contracts
from rig import T0, Bench, site_with


def covered_after(bench, readings, bus=4, buyer="wind4"):
    covered = []
    for p_kw in readings:
        for _ in range(2):  # A dated reading can come over both of the daemon's connections.
            bench.send(bus, MeterReading(ts=bench.now_s, p_kw=p_kw))
        bench.run(5)
        covered.append(round(bench.last(buyer).covered_kw))
    return covered


@pytest.mark.parametrize(
    ("readings", "covered"),
    [
        ([120, 2000, 120], [120, 120, 120]),
        ([2000, 120], [120, 120]),
        ([120, 900, 950, 120], [120, 120, 950, 120]),
        ([120, 400, 2000, 120], [120, 120, 120, 120]),
        ([120, 900, 120, 900], [120, 120, 120, 120]),
        ([120, 300, 10, 130], [120, 300, 10, 130]),
    ],
)
def test_a_reading_of_many_times_the_usual_load_waits_for_the_next(site, readings, covered):
    bench = Bench(site)
    bench.wind(wind4=0)
    assert covered_after(bench, readings) == covered


def test_a_reading_that_waits_is_named_until_the_next(site):
    bench = Bench(site)
    covered_after(bench, [2000])
    assert "2,000 kW" in bench.controller.findings["suspect"]["meter/4"]
    covered_after(bench, [120])
    assert bench.controller.findings["suspect"] == {}


@pytest.mark.parametrize(("topic", "sample"), [("wind", WindSample(speed_m_s=12)), ("solar", SolarSample(p_kw=150))])
def test_a_dead_sensor_stops_counting_in_the_power_flow_and_in_estimates(topic, sample):
    bench = Bench(site_with(buyers=[{"id": "a", "bus": 2, "turbine_radius_m": 30, "solar_kw": 200}]), ageing=True)
    bench.send("a", sample)
    bench.send(2, MeterReading(p_kw=0))
    bench.run(70)
    assert (bench.grid.wind_kw, bench.grid.buses[1].p_kw) == (100, 0)
    bench.run(410)
    assert (bench.grid.wind_kw, bench.grid.buses[1].p_kw) == (0, 100)
    assert bench.controller.stale_inputs == [f"{topic}/a", "meter/2"]
    minutes = [part for part in bench.records if isinstance(part, Slice) and part.member == "a"]
    assert minutes[-1].estimated_kwh == pytest.approx(100 / 60)


def test_with_its_wind_sensor_dead_a_buyer_is_estimated_by_its_meter(site):
    bench = Bench(site, ageing=True)
    bench.wind(wind2=12)
    for _ in range(7):
        bench.send(2, MeterReading(p_kw=70))
        bench.run(60)
    assert (bench.grid.wind_kw, bench.grid.buses[1].p_kw) == (0, 70)
    assert [part for part in bench.close() if getattr(part, "member", "") == "wind2"][-2].estimated_kwh * 60 == (
        pytest.approx(70)
    )


@pytest.mark.parametrize(("export", "minutes", "named"), [(False, 12, True), (False, 3, False), (True, 12, False)])
def test_a_meter_that_long_reads_negative_is_named_unless_its_buyer_exports(export, minutes, named):
    bench = Bench(site_with(buyers=[{"id": "a", "bus": 2, "turbine_radius_m": 30, "export": export}]))
    for _ in range(minutes):
        bench.send(2, MeterReading(p_kw=-100))
        bench.run(60)
    assert ("reversed" in bench.controller.findings["suspect"].get("meter/2", "")) == named


def test_a_contract_far_beyond_the_members_draw_is_refused_in_the_site_and_in_a_file(tmp_path):
    (tmp_path / "s.toml").write_text('name = "s"\n[[pools]]\nid = "dc"\nbus = 31\nservers = 10\ncontract_kw = 2400\n')
    with pytest.raises(InputError, match=r"line 6: .*contract_kw: is far beyond what dc can draw"):
        load_site(tmp_path / "s.toml")
    (tmp_path / "c.csv").write_text(f"time,wind2\n{T0:.0f},100\n{T0 + 3600:.0f},100000\n")
    with pytest.raises(InputError, match="line 3: wind2's contract of 100,000 kW is far beyond"):
        read_contracts(site_with(contracts={"files": [str(tmp_path / "c.csv")]}))
