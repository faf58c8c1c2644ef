"""The clearing with no limits, by merit order. On a few bids, plain Python is several times quicker than a solver."""

import math

KW = 1e-6  # Smaller differences in power, or in price, are noise.
PRICE = 1e-6


def clear_by_merit(
    bids: list[float], quantities_kw: list[float], factors: list[float], buys: list[bool]
) -> tuple[list[float], float] | None:
    """The positions and the price at the head, or None where bids tie, and so leave a choice.

    A kW is worth its factor in kW at the head. Buyers are served from the highest bid down, by sellers from the lowest
    up, for as long as the bid is above the ask.
    """
    buyers, sellers = [], []
    for column, kw in enumerate(quantities_kw):
        if kw > 0:
            (buyers if buys[column] else sellers).append((bids[column] / factors[column], column))
    waiting_buyers = sorted(buyers)
    waiting_sellers = sorted(sellers, reverse=True)

    positions = [0.0] * len(bids)
    while waiting_buyers and waiting_sellers and waiting_buyers[-1][0] > waiting_sellers[-1][0]:
        buyer, seller = waiting_buyers[-1][1], waiting_sellers[-1][1]
        wanted_kw = (quantities_kw[buyer] - positions[buyer]) * factors[buyer]
        offered_kw = (quantities_kw[seller] - positions[seller]) * factors[seller]
        if wanted_kw <= offered_kw:
            positions[buyer] = quantities_kw[buyer]
            positions[seller] = min(positions[seller] + wanted_kw / factors[seller], quantities_kw[seller])
            waiting_buyers.pop()
        else:
            positions[seller] = quantities_kw[seller]
            positions[buyer] = min(positions[buyer] + offered_kw / factors[buyer], quantities_kw[buyer])
            waiting_sellers.pop()

    low = -math.inf
    high = math.inf
    in_play = []
    for at_head, column in buyers + sellers:
        holds = positions[column] > KW
        has_spare = positions[column] + KW < quantities_kw[column]
        if has_spare if buys[column] else holds:
            low = max(low, at_head)
        if holds if buys[column] else has_spare:
            high = min(high, at_head)
        if holds or has_spare:
            in_play.append(column)
    energy = next_kw_price(low, high)
    at_the_margin = [column for column in in_play if abs(energy * factors[column] - bids[column]) < PRICE]
    return None if len(at_the_margin) > 1 else (positions, energy)


def next_kw_price(low: float, high: float) -> float:
    """Of the prices at which everyone is content, the cost of one more kW, if there is one to be had."""
    if high < math.inf:
        return high
    return low if low > -math.inf else 0.0
