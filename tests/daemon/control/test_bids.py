"""Bids with steps, bids that come from costs, and what strategies are shown."""

import pytest

from gridtick.protocols import InputError, load_site
from gridtick.protocols.messages import Bid, BidStep, PriceQuote, WindSample
from rig import T0, Bench, site_with

BUYER = {"id": "b", "bus": 2, "turbine_radius_m": 30}
POOL = {"id": "dc", "bus": 31, "servers": 10_000}
KW_FOR_KW = {"mode": "one-to-one"}


def steps(*pairs):
    return Bid(steps=[BidStep(price_per_mwh=price, quantity_kw=kw) for price, kw in pairs])


def calm(buyer=(), pool=(), **tables):
    """One buyer that is 100 kW short, and one pool that breaks even at 233."""
    bench = Bench(site_with(buyers=[BUYER | dict(buyer)], pools=[POOL | dict(pool)], **tables))
    bench.calm()
    bench.run(1)
    return bench


def trade(bench, seconds=1):
    bench.run(seconds)
    return bench.last("b").covered_kw, bench.last("dc").price_per_mwh


def test_steps_clear_in_the_order_of_their_prices_on_both_sides():
    bench = calm(market=KW_FOR_KW)
    bench.send("dc", steps((500, 1000), (100, 30), (300, 40)))
    assert trade(bench) == (100, 500)
    bench.send("b", steps((-200, 50), (-400, 50)))
    assert trade(bench) == (50, 300)
    bench.send("dc", Bid(price_per_mwh=150, quantity_kw=80))
    assert trade(bench) == (80, 200)


def test_a_pools_dearest_steps_are_cut_to_what_it_has():
    bench = calm(pool={"servers": 600}, market=KW_FOR_KW)
    bench.send("dc", steps((100, 50), (300, 50)))
    assert trade(bench) == (60, 1000)


def test_a_bid_can_stand_for_longer_and_be_taken_back():
    bench = calm(market=KW_FOR_KW)
    bench.send("dc", Bid(price_per_mwh=400, quantity_kw=500, valid_for_s=3600))
    assert trade(bench, 200) == (100, 400)
    bench.send("dc", Bid(price_per_mwh=0, valid_for_s=0))
    assert trade(bench, 0.02) == (100, 233)


@pytest.mark.parametrize(("load_kw", "price"), [(40, 1.1 * (36 - 19)), (100, 1.1 * (108 - 19)), (400, 1.1 * 233)])
def test_cheap_tiers_are_shed_first_each_at_its_own_break_even_and_margin(load_kw, price):
    # 0.1 requests a second x 0.00001 x 3600 s, for 100 W, is 36 a MWh.
    tiers = [{"share": 0.25, "revenue_per_request": 3e-5}, {"share": 0.05, "revenue_per_request": 1e-5}]
    bench = calm({"load_kw": load_kw}, {"tiers": tiers, "margin": 0.1}, market=KW_FOR_KW)
    assert trade(bench) == pytest.approx((load_kw, price))


def test_tiers_that_add_up_to_more_than_the_pool_are_refused(tmp_path):
    tier = "[[pools.tiers]]\nshare = 0.6\nrevenue_per_request = 0.0001\n"
    (tmp_path / "s.toml").write_text(f'name = "s"\n[[pools]]\nid = "dc"\nbus = 31\nservers = 10\n{tier}{tier}')
    with pytest.raises(InputError, match=r"tiers: the shares add up to 1\.2"):
        load_site(tmp_path / "s.toml")


def test_an_avoided_cost_buyer_trades_only_where_cover_saves_more_than_it_costs():
    bench = calm({"bid_per_mwh": "avoided-cost"})
    assert trade(bench)[0] == 0
    # A kW of cover costs 233 / L and moves 1 / L of contract, so it pays from 233 over the day-ahead price.
    for shortfall, covered_kw in ((19 + 234, 100), (19 + 232, 0)):
        bench.send("", PriceQuote(shortfall_per_mwh=shortfall, surplus_per_mwh=shortfall))
        assert trade(bench)[0] == covered_kw


@pytest.mark.parametrize(
    ("period_minutes", "after_minutes", "covered"),
    [(15, 0, [0, 100, 0, 0]), (15, 30, [0, 0, 0, 100]), (60, 0, [0, 100, 100, 100])],
)
def test_a_price_in_a_file_is_not_used_before_it_is_known(tmp_path, period_minutes, after_minutes, covered):
    rows = [f"{T0 + 900 * quarter:.0f},20,{price}" for quarter, price in enumerate([20, 2000, 20, 20])]
    (tmp_path / "p.csv").write_text("\n".join(["time,day_ahead_per_mwh,imbalance_per_mwh", *rows]))
    prices = {"files": [str(tmp_path / "p.csv")], "known_after_minutes": after_minutes}
    bench = calm({"bid_per_mwh": "avoided-cost"}, prices=prices, settlement={"period_minutes": period_minutes})
    assert [trade(bench, seconds)[0] for seconds in (890, 10, 900, 900)] == covered


@pytest.mark.parametrize(("limit_bids", "overbought"), [(True, []), (False, ["wind2"])])
def test_a_buyer_that_bids_for_more_than_its_shortage_is_cut_or_named(limit_bids, overbought):
    bench = Bench(site_with(market={"limit_bids": limit_bids}))
    bench.wind(wind2=12, wind4=0)
    bench.run(70)
    before = [(bench.last(name).reduction_kw, bench.last(name).price_per_mwh) for name in ("wind4", "dc31")]
    bench.send("wind2", Bid(price_per_mwh=-1000, quantity_kw=5000))
    bench.run(3)
    after = [(bench.last(name).reduction_kw, bench.last(name).price_per_mwh) for name in ("wind4", "dc31")]
    assert (after == before, bench.controller.findings["overbought"]) == (limit_bids, overbought)


def test_a_view_comes_when_the_shortage_or_the_prices_change_and_changes_no_dispatch(site):
    def play(watched):
        bench = Bench(site)
        bench.controller.watch(watched)
        for message in (WindSample(p_kw=40), WindSample(p_kw=40), WindSample(p_kw=70)):
            bench.send("wind2", message)
            bench.run(0.2)
        bench.send("", PriceQuote(day_ahead_per_mwh=50))
        bench.run(0.2)
        return bench

    watching, plain = play(["wind2"]), play([])
    views = [(view.available_kw, view.shortfall_per_mwh) for view in watching.sent("wind2", "view")]
    assert views == [(60, 29), (30, 29), (30, 60)]
    assert watching.sent("wind2", "view")[-1].position_kw == 30
    assert watching.sent("dc31") == plain.sent("dc31")
