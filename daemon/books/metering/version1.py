"""Metering version 1, which judges a register step by step, and so misreads coarse, summed and stopped ones.

Periods that were settled by it keep it until they are resettled. Its results must never change.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ....protocols.clock import time_of
from ....protocols.terms import fill
from ....settlement import Member, Tenant
from ...control.tally import Slice
from ..records import Reading
from .layout import Layout

_DELIVERY_TOLERANCE = 0.05  # A pool that is short by less than this share of its sales is paid in full.


def metered_kwh(
    readings: Sequence[Reading], start_s: np.ndarray, end_s: np.ndarray, max_gap_s: float, most_kw: float = np.inf
) -> np.ndarray:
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
    # A register that runs backwards under a load that does not export has been reset, or has rolled over.
    trusted = (counted >= 0) | (~np.isnan(counted) & (np.minimum(kw, np.roll(kw, -1)) < 0))
    trusted &= abs(counted) * 3600 <= most_kw * np.minimum(step, 1e12)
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


def meter_members(
    layout: Layout, slices: Sequence[Slice], readings: Sequence[Reading], expected_cost: Mapping[str, float | None]
) -> tuple[Member, ...]:
    """Sum up a period. Pools and tenants have their own meters, and buyers share what is left of their bus's."""
    intervals = sorted({(part.start_cycle, part.end_cycle) for part in slices})
    column = {start: index for index, (start, _) in enumerate(intervals)}
    start_s, end_s = np.array([[time_of(cycle) for cycle in interval] for interval in intervals]).T
    sums = {name: np.zeros((5, len(intervals))) for name in sorted({part.member for part in slices})}
    for part in slices:
        sums[part.member][:, column[part.start_cycle]] = (
            part.estimated_kwh,
            part.contract_kwh,
            part.traded_kwh,
            part.trade_cost,
            part.baseline_kwh,
        )
    units = [unit for unit in layout.units if unit.id in sums]
    kwh = {name: rows[0] for name, rows in sums.items()}
    estimated = dict.fromkeys(sums, True)

    def measure(source: str) -> np.ndarray:
        return metered_kwh(
            [reading for reading in readings if reading.source == source],
            start_s,
            end_s,
            layout.max_gap_s,
            layout.sources[source],
        )

    def use(name: str, measured: np.ndarray) -> None:
        estimated[name] = bool(np.isnan(measured).any())
        kwh[name] = fill(measured, kwh[name])

    submetered = [unit for unit in units if unit.kind in ("pool", "tenant")]
    for unit in submetered:
        use(unit.id, measure(f"{unit.kind}/{unit.id}"))
    for bus in {unit.bus for unit in units if unit.kind == "buyer"}:
        rest = measure(f"meter/{bus}") - layout.background_kw[str(bus)] * (end_s - start_s) / 3600
        rest -= sum(kwh[unit.id] for unit in submetered if unit.bus == bus)
        # By the estimate of each one's draw, or by nominal load where all the estimates are zero.
        weights = {u.id: kwh[u.id] + 1e-12 * u.nominal_kw for u in units if u.kind == "buyer" and u.bus == bus}
        for buyer, weight in weights.items():
            use(buyer, rest * weight / sum(weights.values()))

    def total(*values: np.ndarray) -> float:
        return round(float(np.sum(values)), 9) + 0.0

    def member(name: str) -> Member:
        parts = [unit.id for unit in units if unit.host == name]
        tenants = tuple(Tenant(part, total(kwh[part]), expected_cost.get(part), estimated[part]) for part in parts)
        contract, traded, cost, baseline = map(total, sums[name][1:])
        drawn = total(*(kwh[part] for part in parts or [name]))
        # Over the whole period, so that a report that lags its dispatch costs nothing.
        short = min(drawn - (baseline + traded), -traded) if baseline else 0.0
        undelivered = round(short, 9) if short > _DELIVERY_TOLERANCE * -traded + 1e-6 else 0.0
        marked = any(estimated[part] for part in parts or [name])
        return Member(name, contract, drawn, traded, cost, marked, tenants, undelivered)

    # One that has left the site file since it traded is settled too, on estimates.
    gone = sorted(sums.keys() - {unit.id for unit in units})
    return tuple(map(member, [unit.id for unit in units if unit.host is None] + gone))
