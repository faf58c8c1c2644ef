"""Members' energy from stored readings. Where readings are missing, the controller's estimate stands in, marked."""

from collections.abc import Sequence

import numpy as np

from ..protocols import Site
from ..protocols.clock import time_of
from ..settlement import Member
from .records import Reading, Slice


def metered_kwh(readings: Sequence[Reading], start_s: np.ndarray, end_s: np.ndarray, max_gap_s: float) -> np.ndarray:
    """One source's energy in each interval, or NaN where its readings do not cover the interval.

    Between two readings the register counts if both have one, or else the first one's power holds for `max_gap_s`.
    Of two readings with one time, the later in `readings` is a correction.
    """
    by_time = sorted({reading.ts: reading for reading in readings}.items())
    if not by_time:
        return np.full(len(start_s), np.nan)
    ts, kw, register = np.array([(time, r.p_kw, r.energy_kwh) for time, r in by_time], dtype=float).T
    step = np.diff(ts, append=np.inf)
    counted = np.diff(register, append=np.nan)
    # A register that runs backwards under a load that does not export has been reset.
    trusted = (counted >= 0) | (~np.isnan(counted) & (np.minimum(kw, np.roll(kw, -1)) < 0))
    known_s = np.where(trusted, step, np.minimum(step, max_gap_s))
    kwh = np.where(trusted, counted, kw * known_s / 3600)

    knots = np.column_stack([ts, ts + known_s]).ravel()

    def within(amounts: np.ndarray) -> np.ndarray:
        total = np.column_stack([amounts.cumsum() - amounts, amounts.cumsum()]).ravel()
        return np.interp(end_s, knots, total) - np.interp(start_s, knots, total)

    # A first reading is seldom on the very instant that the daemon starts; a second's grace spares it the mark.
    missing_s = end_s - start_s - within(known_s)
    energy = within(kwh) + kw[(ts.searchsorted(start_s, side="right") - 1).clip(min=0)] * missing_s.round(4) / 3600
    return np.where((missing_s < 1.0) & (within(known_s) > 0), energy, np.nan)


def meter_members(site: Site, slices: Sequence[Slice], readings: Sequence[Reading]) -> tuple[Member, ...]:
    """Sum up a period. A pool's energy is what it reported. Buyers share what is left of their bus's meter."""
    intervals = sorted({(part.start_cycle, part.end_cycle) for part in slices})
    column = {start: index for index, (start, _) in enumerate(intervals)}
    start_s, end_s = np.array([[time_of(cycle) for cycle in interval] for interval in intervals]).T
    # A member that has left the site file since it traded is settled too, on estimates.
    traded = {part.member for part in slices}
    ids = [member.id for member in site.members if member.id in traded]
    ids += sorted(traded.difference(ids))
    sums = {member: np.zeros((4, len(intervals))) for member in ids}
    for part in slices:
        sums[part.member][:, column[part.start_cycle]] = (
            part.estimated_kwh,
            part.contract_kwh,
            part.traded_kwh,
            part.trade_cost,
        )
    kwh = {member: sums[member][0].copy() for member in ids}
    estimated = dict.fromkeys(ids, True)

    def measure(source: str) -> np.ndarray:
        own = [reading for reading in readings if reading.source == source]
        return metered_kwh(own, start_s, end_s, site.settlement.max_reading_gap_s)

    def use(member: str, measured: np.ndarray) -> None:
        estimated[member] = bool(np.isnan(measured).any())
        kwh[member] = np.where(np.isnan(measured), kwh[member], measured)

    pools = [pool for pool in site.pools if pool.id in traded]
    for pool in pools:
        use(pool.id, measure(f"pool/{pool.id}"))
    for bus in {buyer.bus for buyer in site.buyers}:
        buyers = [buyer.id for buyer in site.buyers if buyer.bus == bus and buyer.id in traded]
        rest = measure(f"meter/{bus}") - site.background_kw[bus - 1] * (end_s - start_s) / 3600
        rest -= sum(kwh[pool.id] for pool in pools if pool.bus == bus)
        # By the estimate of each one's draw, or by nominal load where all the estimates are zero.
        weights = {buyer: kwh[buyer] + 1e-12 * site.load_kw[buyer] for buyer in buyers}
        for buyer in buyers:
            use(buyer, rest * weights[buyer] / sum(weights.values()))

    def total(values: np.ndarray) -> float:
        return round(float(values.sum()), 9) + 0.0

    return tuple(
        Member(m, total(sums[m][1]), total(kwh[m]), total(sums[m][2]), total(sums[m][3]), estimated[m]) for m in ids
    )
