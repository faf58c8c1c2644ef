"""The clearing with no limits, by merit order. On a few bids, plain Python is several times quicker than a solver."""

import math
from collections.abc import Sequence

KW = 1e-6  # Smaller differences in power, or in price, are noise.
PRICE = 1e-6

Rank = tuple[float, int]  # A bid's price at the head, and its column.


def clear_by_merit(
    bids: Sequence[float], quantities_kw: Sequence[float], factors: list[float], buys: list[bool]
) -> tuple[list[float], float] | None:
    """The positions and the price at the head, or None where bids tie, and so leave a choice.

    A kW is worth its factor in kW at the head. Buyers are served from the highest bid down, by sellers from the lowest
    up, for as long as the bid is above the ask.
    """
    buyers: list[Rank] = []
    sellers: list[Rank] = []
    for column, kw in enumerate(quantities_kw):
        if kw > 0:
            side = buyers if buys[column] else sellers
            side.append((bids[column] / factors[column], column))
    buyers.sort()
    sellers.sort()
    positions = _match(buyers[:], sellers[::-1], quantities_kw, factors)

    low = -math.inf
    high = math.inf
    in_play = []
    for at_head, column in buyers + sellers:
        holds = positions[column] > KW
        has_spare = positions[column] + KW < quantities_kw[column]
        if at_head > low and (has_spare if buys[column] else holds):
            low = at_head
        if at_head < high and (holds if buys[column] else has_spare):
            high = at_head
        if holds or has_spare:
            in_play.append(column)
    energy = next_kw_price(low, high)

    at_the_margin = 0
    for column in in_play:
        if -PRICE < energy * factors[column] - bids[column] < PRICE:
            at_the_margin += 1
    return None if at_the_margin > 1 else (positions, energy)


def _match(
    buyers: list[Rank], sellers: list[Rank], quantities_kw: Sequence[float], factors: list[float]
) -> list[float]:
    """The best of each side is last, and leaves its list once it is served."""
    positions = [0.0] * len(factors)
    while buyers and sellers and buyers[-1][0] > sellers[-1][0]:
        buyer = buyers[-1][1]
        seller = sellers[-1][1]
        wanted_kw = (quantities_kw[buyer] - positions[buyer]) * factors[buyer]
        offered_kw = (quantities_kw[seller] - positions[seller]) * factors[seller]
        if wanted_kw <= offered_kw:
            buyers.pop()
            served, other, at_head_kw = buyer, seller, wanted_kw
        else:
            sellers.pop()
            served, other, at_head_kw = seller, buyer, offered_kw
        positions[served] = quantities_kw[served]
        positions[other] += at_head_kw / factors[other]
        if positions[other] > quantities_kw[other]:
            positions[other] = quantities_kw[other]
    return positions


def next_kw_price(low: float, high: float) -> float:
    """Of the prices at which everyone is content, the cost of one more kW, if there is one to be had."""
    if high < math.inf:
        return high
    return low if low > -math.inf else 0.0
