import numpy as np
import pytest

from gridtick.protocols import Packet
from gridtick.protocols.messages import Dispatch
from gridtick.simulators import Field, synthetic_wind
from gridtick.simulators.twins.pool import SimulatedPool
from rig import T0, site_with, trace_of


def order(busy, cycle=1, valid_for_s=5, price=300):
    return Dispatch(cycle=cycle, valid_for_s=valid_for_s, price_per_mwh=price, busy_servers=busy)


def test_a_pool_whose_command_runs_out_ramps_back(site):
    field = Field(site, trace_of([0]), T0)
    field.receive(Packet("dc31", order(9000)), T0 + 1)
    field.advance(T0 + 1)
    field.receive(Packet("dc31", order(5000, cycle=0)), T0 + 2)  # Older than the one in force.
    field.receive(Packet("dc31", order(5000, cycle=2).model_copy(update={"ts": T0 - 9})), T0 + 3)  # Long run out.
    reports = [packet.body for packet in field.advance(T0 + 30)]
    assert [report.busy_servers for report in reports] == list(range(9100, 10_001, 100))
    assert [report.ts - T0 for report in reports] == pytest.approx(6 + 0.01 * np.arange(10), abs=1e-5)


def test_a_pool_serves_in_order_and_forwards_what_would_miss_the_deadline(site):
    pool = SimulatedPool(site.pools[0], site, 0)
    requests = pool.requests
    pool.run_until(100)  # 1,200 arrive a second and 1,000 are served. The queue has room for 30 s of service.
    assert (requests.served, requests.queued, requests.forwarded) == pytest.approx((100_000, 20_000, 0))
    pool.obey(order(5000, valid_for_s=100), 100)
    pool.run_until(200)
    assert (requests.served, requests.queued, requests.forwarded) == pytest.approx((150_000, 15_000, 75_000))
    revenue = 150_000 * 0.00007 + 0.5 * 100 / 3600 * 300
    report = pool.report(200).body
    assert (report.p_kw, report.revenue) == pytest.approx((1900, revenue))
    assert report.profit == pytest.approx(revenue - (2.4 + 1.9) * 100 / 3600 * 19)


def test_a_pool_with_little_work_has_little_to_sell():
    pool = site_with(pools=[{"id": "dc", "bus": 31, "servers": 10_000, "requests_per_s": 250}]).pools[0]
    assert (pool.flexible_kw, pool.full_kw) == pytest.approx((250, 1650))


def test_every_bus_has_a_meter_and_turbines_do_not_export(site):
    minutes = []
    field = Field(site, trace_of([0, 20]), T0, on_minute=minutes.append)
    meters = [packet for packet in field.advance(T0 + 120) if packet.body.kind == "meter"]
    assert [packet.address for packet in meters] == 3 * [str(bus) for bus in range(1, 34)]
    at_four = [(body.p_kw, body.q_kvar, body.energy_kwh) for address, body in meters if address == "4"]
    assert at_four == [(120, 80, 0), (0, 80, 2), (120, 80, 2)]
    assert [(minute.time, minute.shortage_kw) for minute in minutes] == [(T0, 280), (T0 + 60, 0)]
    assert [minute.head_kw for minute in minutes] == pytest.approx([7051.472, 6746.44], abs=0.001)


def test_a_late_response_shows_when_weighted_by_time(site):
    field = Field(site, trace_of([20, 0]), T0)
    field.receive(Packet("dc31", order(8010, valid_for_s=60)), T0 + 66)
    field.finish(T0 + 120)
    summary = field.summary()
    assert summary["residual_fluctuation"] < 0.001
    # The whole step stands for 5% of the time, against 50% with no market.
    assert summary["residual_fluctuation_time_weighted"] == pytest.approx((0.05 * 0.95 / 0.25) ** 0.5, rel=0.001)


def test_synthetic_wind_has_the_statistics_of_the_m2_tower():
    speed = synthetic_wind(0, 700 * 86_400, seed=3).values
    assert (speed.mean(), speed.std(), np.diff(speed).std()) == pytest.approx((6.59, 4.54, 1.21), rel=0.03)
    correlation = [np.corrcoef(speed[:-lag], speed[lag:])[0, 1] for lag in (1, 10, 60)]
    assert correlation == pytest.approx([0.965, 0.89, 0.71], abs=0.015)
    assert synthetic_wind(0, 3600, seed=3).values.tolist() == speed[:61].tolist()


@pytest.mark.parametrize("seed", range(5))
def test_a_run_is_the_same_however_it_is_advanced_and_whenever_it_starts(seed):
    random = np.random.default_rng(seed)
    keys = {
        "seed": seed,
        "turbulence_hz": float(random.choice([0.3, 1, 3])),
        "head": {"hz": float(random.choice([0.7, 3])), "delay_ms": 130},
        "voltage": {"buses": [18], "hz": 0.3},
        "meters": [{"period_s": 7.0, "parts": 2}],
        "delay_ms": float(random.choice([0, 15])),
    }
    site = site_with("field33", simulation=keys)
    start_s = T0 + [0, 59.999999, 59.99, 1e-6, random.uniform(0, 60)][seed]
    trace = trace_of(random.uniform(0, 9, 7), float(random.choice([0.35, 13, 60])))

    def played(stops_s):
        chunks = []
        field = Field(site, trace, start_s, T0, step_s=0.5, on_series=chunks.append)
        field.receive(Packet("dc23", order(3000)), start_s + 3)
        packets = [packet for stop_s in stops_s for packet in field.advance(start_s + stop_s)]
        packets += field.finish(start_s + 70)
        assert field.totals().seconds == pytest.approx(70)
        time_s = np.concatenate([chunk["time"] for chunk in chunks])
        assert time_s - start_s == pytest.approx(np.arange(140) / 2, abs=1e-5)
        return packets, field.summary()

    assert played([]) == played(np.sort(random.uniform(0, 70, 200)))


def test_a_start_just_before_the_minute_misses_no_minute(site):
    minutes = []
    Field(site, trace_of([0, 20]), T0 + 59.999999, on_minute=minutes.append).finish(T0 + 180)
    assert [(minute.time - T0, minute.shortage_kw) for minute in minutes][1:] == [(60, 0), (120, 280)]
