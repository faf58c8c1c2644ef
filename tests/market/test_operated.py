import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridtick.grid import Network
from gridtick.market.operated import OperatedAuction

# A buyer at bus 1, a pool and a battery's two sides at bus 2, where a kW is worth 1.5 at the head and 0.001 p.u.
NETWORK = Network(np.array([1.0, 1.5]), np.array([[0.0, 0.001]]), np.array([1.0]), np.array([True]), ("v",), ())
BUYS, COVER = [True, False, False, True], np.array([True, False, False, False])
ANY = -math.inf, math.inf


def clear(need, bids=(1000, 300, 600, -30), kw=(60, 100, 20, 20), room=1.0):
    auction = OperatedAuction(NETWORK, [1, 2, 2, 2], BUYS, COVER, "loss-aware", 2000)
    auction.set_room(np.array([room]))
    return auction.award([float(bid) for bid in bids], [float(each) for each in kw], *need)


@pytest.mark.parametrize(
    ("need", "positions", "buyers_price", "short_kw"),
    [
        ((90, 90), [60, 60, 0, 0], 200, 0),  # The operator pays for the 30 kW that the buyer does not.
        ((30, 30), [60, 20, 0, 0], 200, 0),  # It sells the buyer 30 kW.
        ((-15, -15), [60, 0, 0, 10], 200, 0),  # Not for less than the pool would.
        ((165, 165), [60, 100, 10, 0], 400, 0),
        ((200, 200), [0, 100, 20, 0], 2000, 20),  # Its bid sets the price, which is beyond the buyer's.
        ((-45, -45), [60, 0, 0, 20], 200, -15),
        ((30, math.inf), [60, 40, 0, 0], 200, 0),  # Under a cap, the buyer's cover is all real.
        ((90, math.inf), [60, 60, 0, 0], 200, 0),
        ((-math.inf, 15), [60, 10, 0, 0], 200, 0),  # More would pass the limit on export.
        (ANY, [60, 40, 0, 0], 200, 0),
    ],
)
def test_real_moves_meet_the_need_and_the_buyer_pays_for_its_cover(need, positions, buyers_price, short_kw):
    clearing = clear(need)
    assert clearing.position_kw == pytest.approx(positions)
    assert (clearing.price_per_mwh[0], clearing.short_kw) == pytest.approx((buyers_price, short_kw))


def test_with_no_real_seller_the_operator_sells_no_cover():
    assert clear((0, 0), kw=(60, 0, 0, 20)).position_kw[0] == 0


def test_relief_is_bought_at_the_sellers_price_and_no_more_than_is_needed():
    clearing = clear(ANY, room=-0.07)
    assert clearing.position_kw == pytest.approx([60, 70, 0, 0])
    assert (*clearing.price_per_mwh[:2], clearing.unrelieved) == (pytest.approx(200), pytest.approx(300), ())


def test_relief_comes_before_the_target_and_is_met_as_far_as_it_can_be():
    clearing = clear((0, 0), bids=(1000, 300, 5000, -3000), room=-0.5)
    assert clearing.position_kw[1:] == pytest.approx([100, 0, 0], abs=0.2)
    assert (clearing.unrelieved, clearing.short_kw) == ((0,), pytest.approx(-150, abs=0.3))


@given(
    st.floats(-80, 250),
    st.sampled_from(["follow", "cap", "export"]),
    st.tuples(st.floats(1, 1500), st.floats(1, 900), st.floats(1, 900), st.floats(-600, 0)),
    st.tuples(*[st.sampled_from([0.0, 50.0]) | st.floats(0.1, 100)] * 4),
)
def test_nobody_trades_at_a_loss_and_no_move_undoes_another(kw, kind, bids, quantities):
    least_kw, most_kw = {"follow": (kw, kw), "cap": (kw, math.inf), "export": (-math.inf, kw)}[kind]
    clearing = clear((least_kw, most_kw), bids, quantities)
    x, sign = np.array(clearing.position_kw), np.where(BUYS, 1, -1)
    assert (sign * np.subtract(bids, clearing.price_per_mwh))[x > 1e-5].min(initial=0) > -1e-5
    lowered_kw, raised_kw = 1.5 * (x[1] + x[2]), 1.5 * x[3]
    assert min(lowered_kw, raised_kw) < 1e-5
    reach_kw = -1.5 * quantities[3], 1.5 * (quantities[1] + quantities[2])
    assert np.clip(least_kw, *reach_kw) - 1e-5 <= lowered_kw - raised_kw <= np.clip(most_kw, *reach_kw) + 1e-5
