from dataclasses import replace

import pytest

from gridtick.market import ServerPool

DC31 = ServerPool(10_000, 100, 200, 1.2, 0.1, 0.00007, 19)


def test_the_built_in_pool_draws_2400_kw_and_bids_233():
    assert (DC31.power_kw(10_000), DC31.power_kw(0)) == pytest.approx((2400, 1400))
    assert (DC31.break_even_per_mwh(), DC31.literal_bid_per_mwh()) == pytest.approx((233, 233))


def test_only_the_literal_bid_depends_on_the_pools_size():
    half = replace(DC31, servers=5000)
    assert half.break_even_per_mwh() == pytest.approx(233)
    assert half.literal_bid_per_mwh() == pytest.approx(0.1 * 5000 * 0.00007 * 3600 - 19)
