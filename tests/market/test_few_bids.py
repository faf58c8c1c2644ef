"""A few bids take short cuts in plain floats. Each must give what the general way gives."""

import numpy as np
import pytest

from gridtick.grid import Network
from gridtick.market import Auction, Positions
from gridtick.market.award import Award
from gridtick.market.positions import FewPositions


@pytest.mark.parametrize("seed", range(20))
def test_loops_and_arrays_ramp_alike(seed):
    random = np.random.default_rng(seed)
    count = int(random.integers(1, 8))
    buys = (random.random(count) < 0.5).tolist()
    lots_kw = random.choice([0.0, 0.1, 0.37], count).tolist()
    ramps_kw = random.uniform(1, 30, count)
    few = FewPositions(buys, lots_kw, ramps_kw)
    many = Positions(buys, lots_kw, ramps_kw)
    start = random.uniform(0, 50, (2, count))
    few.start_at(*start)
    many.start_at(*start)
    for _ in range(10):
        target_kw, prices, bids = (random.uniform(0, 100, (3, count)) * (random.random((3, count)) < 0.8)).tolist()
        for positions in (few, many):
            positions.aim(Award(target_kw, prices, 0.0, None), bids)
        for _ in range(random.integers(1, 15)):
            few.step()
            many.step()
            assert few.moving == many.moving
            assert list(few.held_kw) == many.held_kw.tolist()
            assert list(few.price_per_mwh) == many.price_per_mwh.tolist()


def test_the_bound_on_the_limits_never_lets_one_be_broken():
    """The rooms range from ample, where the bound decides, to tight, where the solver must."""
    random = np.random.default_rng(0)
    bound = 0
    for _ in range(300):
        per_kw = random.normal(size=(5, 6))
        room = random.uniform(0.2, 1, 5) * 10 ** random.uniform(0.5, 3)
        network = Network(random.uniform(0.8, 1.5, 6), per_kw, room, np.zeros(5, dtype=bool), tuple("abcde"), ())
        buys = np.array([True, False, *(random.random(4) < 0.5)])
        bids = random.uniform(0, 100, 6) + 50 * buys
        clearing = Auction(network, range(1, 7), buys).clear(bids, random.uniform(0, 100, 6))
        assert (per_kw @ np.where(buys, clearing.position_kw, -clearing.position_kw) <= room + 1e-4).all()
        bound += clearing.limit_prices.any()
    assert 50 < bound < 250
