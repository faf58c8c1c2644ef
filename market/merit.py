"""The clearing with no limits, by merit order. On a few bids, plain Python is several times quicker than a solver."""

import math
from collections.abc import Sequence

from .award import Award

KW = 1e-6  # Smaller differences in power, or in price, are noise.
PRICE = 1e-6

Rank = tuple[float, int, float]  # A bid's price at the head, its column and its kW.


def clear_by_merit(
    bids: Sequence[float], quantities_kw: Sequence[float], factors: list[float], buys: list[bool]
) -> Award | None:
    """None where bids tie, and so leave a choice.

    A kW is worth its factor in kW at the head. Buyers are served from the highest bid down, by sellers from the lowest
    up, for as long as the bid is above the ask.
    """
    buyers: list[Rank] = []
    sellers: list[Rank] = []
    for column, kw in enumerate(quantities_kw):
        if kw > 0:
            side = buyers if buys[column] else sellers
            side.append((bids[column] / factors[column], column, kw))
    buyers.sort()
    sellers.sort()
    positions = _match(buyers[:], sellers[::-1], factors)

    low = -math.inf
    high = math.inf
    bidders = buyers + sellers
    for at_head, column, kw in bidders:
        holds = positions[column] > KW
        has_spare = positions[column] + KW < kw
        if at_head > low and (has_spare if buys[column] else holds):
            low = at_head
        if at_head < high and (holds if buys[column] else has_spare):
            high = at_head
    energy = next_kw_price(low, high)

    at_the_margin = 0
    for at_head, column, kw in bidders:
        if -PRICE < (energy - at_head) * factors[column] < PRICE and kw > KW:
            at_the_margin += 1
    if at_the_margin > 1:
        return None
    return Award(positions, [energy * factor for factor in factors], energy, None)


def _match(buyers: list[Rank], sellers: list[Rank], factors: list[float]) -> list[float]:
    """The best of each side is last, and leaves its list once it is served."""
    positions = [0.0] * len(factors)
    while buyers and sellers:
        bid, buyer, buyers_kw = buyers[-1]
        ask, seller, sellers_kw = sellers[-1]
        if bid <= ask:
            break
        wanted_kw = (buyers_kw - positions[buyer]) * factors[buyer]
        offered_kw = (sellers_kw - positions[seller]) * factors[seller]
        if wanted_kw <= offered_kw:
            buyers.pop()
            sellers_share = positions[seller] + wanted_kw / factors[seller]
            positions[buyer] = buyers_kw
            positions[seller] = sellers_share if sellers_share < sellers_kw else sellers_kw
        else:
            sellers.pop()
            buyers_share = positions[buyer] + offered_kw / factors[buyer]
            positions[seller] = sellers_kw
            positions[buyer] = buyers_share if buyers_share < buyers_kw else buyers_kw
    return positions


def next_kw_price(low: float, high: float) -> float:
    """Of the prices at which everyone is content, the cost of one more kW, if there is one to be had."""
    if high < math.inf:
        return high
    return low if low > -math.inf else 0.0
