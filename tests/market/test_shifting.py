from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridtick.daemon.books.events import shapley_shares
from gridtick.market import Cluster, DataCenter, Instruction, Shift
from gridtick.settlement import Event, Party, event_shapley

per_kwh = st.integers(-30, 30).map(lambda cents: cents / 100)


@st.composite
def events(draw, sites, front_ends, servers, instruction):
    """The load is at most half of what the sites can take."""
    count, ends = draw(sites), draw(front_ends)
    centers = tuple(
        DataCenter(
            f"site{k}",
            draw(servers),
            draw(st.sampled_from([10.0, 14.0])),
            draw(st.sampled_from([0.0, 0.1, 0.15])),
            draw(st.sampled_from([0.1, 0.12])),
            0.2,
            tuple(draw(st.lists(st.floats(0, 0.09), min_size=ends, max_size=ends))),
            draw(st.integers(1, 15)) / 100,
        )
        for k in range(count)
    )
    most = sum(site.servers - 2 * ends for site in centers) * 5 / ends
    loads = tuple(draw(st.integers(0, 100)) / 100 * most for _ in range(ends))
    return Cluster(loads, centers), {site.name: draw(instruction) for site in centers}


any_instruction = st.builds(Instruction, per_kwh, per_kwh, st.sampled_from([0, 30, 1e5]), st.sampled_from([0, 30, 1e5]))
gains_either_way = st.builds(
    lambda b, extra, a: Instruction(b, extra - b, a, 2 - a), per_kwh, st.floats(0.01, 0.3), st.floats(0, 2)
)


@settings(max_examples=settings().max_examples // 3)
@given(events(st.integers(2, 4), st.integers(1, 3), st.integers(20, 20_000), any_instruction))
def test_every_bound_holds_no_share_is_negative_and_the_pool_sums_to_zero(event):
    cluster, instructions = event
    shift = Shift(cluster, instructions)
    outcome = shift.respond()
    routing = outcome.routing
    assert routing.requests_per_s.sum(axis=0) == pytest.approx(cluster.front_end_requests_per_s, abs=1e-3)
    for site, active, requests, change in zip(
        cluster.sites, routing.active_servers, routing.requests_per_s, outcome.change_kwh, strict=True
    ):
        assert active.dtype.kind == "i"
        assert active.sum() <= site.servers
        delay_s = 1 / (active * site.requests_per_server_s - requests) + site.transit_s
        assert ((delay_s > 0) & (delay_s <= site.max_delay_s + 1e-9)).all()
        own, server_kwh = instructions[site.name], site.kw_per_active + site.kw_per_busy
        assert -max(own.max_reduction_kwh, server_kwh) - 1e-4 <= change <= max(own.max_increase_kwh, server_kwh) + 1e-4

    shares = shapley_shares(shift, outcome.total_profit).shares
    assert shares.min() >= 0
    assert shares.sum() == pytest.approx(outcome.total_profit, abs=1e-6)
    profits = [*outcome.retailer_profit, outcome.cluster_profit]
    pool = Event(
        0, 3600, tuple(Party(str(n), *pair) for n, pair in enumerate(zip(profits, shares, strict=True)))
    ).pool_micro()
    assert sum(pool.values()) == 0
    assert np.subtract(profits, np.array(list(pool.values())) / 1e6) == pytest.approx(shares, abs=1e-5)


@given(events(st.just(2), st.just(1), st.integers(3, 7), gains_either_way))
def test_where_a_retailer_gains_either_way_it_matches_brute_force(event):
    """For each pair of server counts the profit is piecewise linear in the split of the load, so a corner is best."""
    cluster, instructions = event
    shift, (load,), best = Shift(cluster, instructions), cluster.front_end_requests_per_s, 0.0
    slack = [site.kw_per_active + site.kw_per_busy for site in cluster.sites]
    limits = [
        (-max(own.max_reduction_kwh, s), max(own.max_increase_kwh, s))
        for own, s in zip(instructions.values(), slack, strict=True)
    ]
    for counts in product(*(range(1, site.servers + 1) for site in cluster.sites)):
        room = [
            n * s.requests_per_server_s - 1 / (0.2 - s.transit_s[0]) for n, s in zip(counts, cluster.sites, strict=True)
        ]
        idle = [
            n * site.kw_per_active - base
            for n, site, base in zip(counts, cluster.sites, shift.baseline_kw, strict=True)
        ]
        slope = [site.kw_per_busy / site.requests_per_server_s for site in cluster.sites]
        for k in (0, 1):
            for own in (0, room[k], *((change - idle[k]) / slope[k] for change in (0, *limits[k]))):
                split = (own, load - own) if k == 0 else (load - own, own)
                change = np.add(idle, np.multiply(slope, split))
                if all(
                    -1e-9 <= split[j] <= room[j] + 1e-9 and limits[j][0] - 1e-9 <= change[j] <= limits[j][1] + 1e-9
                    for j in (0, 1)
                ):
                    gains = [
                        (own.increase_profit_per_kwh if kwh > 0 else own.reduction_profit_per_kwh) * abs(kwh)
                        - site.retail_price_per_kwh * kwh
                        for own, site, kwh in zip(instructions.values(), cluster.sites, change, strict=True)
                    ]
                    best = max(best, sum(gains))
    assert shift.respond().total_profit == pytest.approx(best, abs=1e-4)


def test_fractions_of_servers_move_a_large_clusters_shares_by_little():
    sites = tuple(DataCenter(f"s{k}", 100_000, 1.5, 0.13, 0.13, 0.2, (0.01, 0.03), 0.1 + 0.002 * k) for k in range(4))
    shift = Shift(
        Cluster((1.4e5, 1.6e5), sites),
        {s.name: Instruction(b, -b, 2e4, 2e4) for s, b in zip(sites, (0.1, 0.03, -0.05, -0.1), strict=True)},
    )
    total = shift.respond().total_profit
    fractional = event_shapley(lambda group: shift.respond({f"s{k}" for k in group}, False).total_profit, 4, total)
    assert total > 1000
    assert fractional.shares == pytest.approx(shapley_shares(shift, total).shares, abs=1)


def test_past_twelve_retailers_the_shares_are_sampled():
    """Where each retailer brings a gain of its own, it splits that equally with the cluster."""
    gains = np.arange(1.0, 14)

    def value(group):
        return gains[list(group)].sum()

    exact = event_shapley(value, 12, gains[:12].sum())
    assert (exact.shares, exact.standard_error) == (pytest.approx([*gains[:12] / 2, 39]), None)
    assert event_shapley(value, 13, gains.sum()).shares == pytest.approx([*gains / 2, 45.5])

    sampled = event_shapley(lambda group: float(len(group) >= 7), 13, 1.0, seed=5)
    # The cluster is decisive if at least 7 of the 13 come before it, which is in 7 of its 14 places.
    assert (abs(sampled.shares - [*[0.5 / 13] * 13, 0.5]) <= 4 * sampled.standard_error + 1e-12).all()
    assert (sampled.shares.sum(), sampled.standard_error[0] > 0) == (pytest.approx(1), True)
