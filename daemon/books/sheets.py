"""Works a period's sheet out from the stored rows, by the version of the metering that the sheet names."""

import math
from collections.abc import Sequence
from dataclasses import replace

from ...protocols.clock import time_of
from ...protocols.terms import Terms
from ...settlement import Event
from ..control.tally import Slice
from .events import meter_event
from .ledger import Pages
from .metering import Layout, metered_kwh, version1
from .metering.members import Stretch, meter_period
from .statements import Sheet


def remeter(pages: Pages, sheet: Sheet, previous: Sheet | None) -> Sheet:
    """The sheet with its energies and trades worked out from the rows that are stored now, unless those are purged.

    `previous` is that of the period which ends where this one starts. Its registers go on into this one.
    """
    if is_purged(pages, sheet):
        return sheet
    start_s, end_s = sheet.heading.start_s, sheet.heading.end_s
    by_setup = pages.slices_by_setup(start_s, end_s)
    stretches = [Stretch(setup.layout if setup else sheet.layout, own) for setup, own in by_setup]
    slices = [part for stretch in stretches for part in stretch.slices]
    covered_s = time_of(sum(end - start for start, end in {(part.start_cycle, part.end_cycle) for part in slices}))
    sheet = replace(sheet, heading=replace(sheet.heading, covered_s=covered_s))
    period = replace(sheet.period, members=(), events=tuple(_event(pages, sheet, one) for one in sheet.period.events))
    if not slices:
        return replace(sheet, period=period)
    if sheet.metering == 1:
        return replace(sheet, period=replace(period, members=_members_by_version_1(pages, sheet, slices)))

    metered = meter_period(
        stretches,
        (start_s, end_s),
        samples_of=lambda source: pages.samples(source, start_s, end_s),
        opening=previous.registers if previous else {},
        expected_cost=_expected_cost(pages, sheet, [stretch.layout for stretch in stretches]),
    )
    period = replace(period, members=metered.members, operator=metered.operator)
    return replace(sheet, period=period, findings=metered.findings, registers=metered.registers)


def is_purged(pages: Pages, sheet: Sheet) -> bool:
    return min([sheet.heading.start_s, *(event.start_s for event in sheet.period.events)]) < pages.mark("purged")


def _members_by_version_1(pages: Pages, sheet: Sheet, slices: Sequence[Slice]) -> tuple:
    readings = pages.readings(sheet.layout.sources, sheet.heading.start_s, sheet.heading.end_s)
    return version1.meter_members(sheet.layout, slices, readings, _expected_cost(pages, sheet, [sheet.layout]))


def _expected_cost(pages: Pages, sheet: Sheet, layouts: Sequence[Layout]) -> dict[str, float]:
    """Each tenant's share of the joint bid, for the time that is covered."""
    heading = sheet.heading
    tenants = {unit.id for layout in layouts for unit in layout.units if unit.host}
    if not tenants:
        return {}
    terms = Terms((), pages.quotes(heading.start_s, heading.end_s))
    hourly = {name: float(terms.by_minute(f"share/{name}", heading.start_s, 60)[0]) for name in tenants}
    return {name: round(cost * heading.covered_s / 3600, 9) for name, cost in hourly.items() if not math.isnan(cost)}


def _event(pages: Pages, sheet: Sheet, event: Event) -> Event:
    decided = pages.events.routed(event.end_s - 0.001, event.end_s)[0]
    sources = [f"pool/{decided.pools.get(name, name)}" for name in decided.instructions]
    readings = pages.readings(sources, event.start_s, event.end_s)
    slices = pages.slices(event.start_s - 60, event.end_s)
    meter = version1.metered_kwh if sheet.metering == 1 else metered_kwh
    return meter_event(event, decided, readings, slices, sheet.layout.max_gap_s, meter)
