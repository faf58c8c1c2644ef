"""Shares the sources' energy out among the members, and finds how much of each trade was delivered."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from ....protocols.clock import time_of
from ....protocols.site.participants import Unit
from ....protocols.terms import fill
from ....settlement import OPERATOR, Member, Operator, Tenant
from ....settlement.delivery import with_moved_contracts
from ...control.tally import Slice
from .energy import Limits, Metered, Samples, measure
from .layout import Layout, source_of
from .registers import Register

_DELIVERY_TOLERANCE = 0.05  # A member that is short by less than this share of its trades is paid in full.
_LOAD_UNCERTAINTY = 0.1  # A buyer's own load moves by about this share, so its meter cannot show less curtailment.
_REVERSED_S = 300.0
_REVERSED_SHARE = 0.01  # Of the buyers' nominal load. A reading nearer zero is noise.


@dataclass(frozen=True)
class Finding:
    """How an account's energy was found, and the sentences that say why its statement is marked."""

    metering: str
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Stretch:
    """The slices of a period under one site file."""

    layout: Layout
    slices: Sequence[Slice]


@dataclass(frozen=True)
class MeteredPeriod:
    members: tuple[Member, ...]
    operator: Operator | None
    findings: dict[str, Finding]
    registers: dict[str, dict[str, Register]]  # By source, as the next period opens with them.


def meter_period(
    stretches: Sequence[Stretch],
    period: tuple[float, float],
    samples_of: Callable[[str], Samples],
    opening: Mapping[str, Mapping[str, Register]],
    expected_cost: Mapping[str, float],
) -> MeteredPeriod:
    """Each source is measured once, and each stretch's minutes go to those who were behind it then."""
    slices = [part for stretch in stretches for part in stretch.slices]
    minutes = _Minutes(slices)
    limits = {source: own for stretch in stretches for source, own in _limits(stretch.layout).items()}
    metered = {
        source: measure(samples_of(source), minutes.start_s, minutes.end_s, period, own, opening.get(source, {}))
        for source, own in limits.items()
    }
    bases: dict[str, _Basis] = defaultdict(_Basis)
    shares = [_Sharing(stretch, minutes, metered, bases).members(expected_cost) for stretch in stretches]
    return MeteredPeriod(
        members=_added_up(shares),
        operator=_operator([part for part in slices if part.member == OPERATOR]),
        findings={account: basis.finding() for account, basis in bases.items()},
        registers={source: one.closing for source, one in metered.items() if one.closing},
    )


def _limits(layout: Layout) -> dict[str, Limits]:
    exporting = [unit for unit in layout.units if unit.kind in ("tenant", "battery") or unit.id in layout.exporters]
    may_export = {source_of(unit) for unit in exporting} | {f"meter/{unit.bus}" for unit in exporting}
    may_export |= {f"meter/{bus}" for bus, kw in layout.background_kw.items() if kw < 0}
    nominal_kw: dict[str, float] = defaultdict(float, {f"meter/{bus}": kw for bus, kw in layout.background_kw.items()})
    for unit in layout.units:
        for source in {source_of(unit), f"meter/{unit.bus}"}:
            nominal_kw[source] += unit.nominal_kw
    return {
        source: Limits(layout.max_gap_s, most_kw, source in may_export, nominal_kw[source])
        for source, most_kw in layout.sources.items()
    }


class _Minutes:
    """The intervals of a period's slices, which are its minutes or parts of them."""

    def __init__(self, slices: Sequence[Slice]) -> None:
        ends = {part.start_cycle: part.end_cycle for part in slices}
        starts = sorted(ends)
        self.column = {start: index for index, start in enumerate(starts)}
        self.start_s = np.array([time_of(start) for start in starts])
        self.end_s = np.array([time_of(ends[start]) for start in starts])
        self.seconds = self.end_s - self.start_s


class _Account:
    """One member's or tenant's slices, as an array by minute for each field. It is zero where it had none."""

    def __init__(self, slices: Sequence[Slice], minutes: _Minutes) -> None:
        columns = [minutes.column[part.start_cycle] for part in slices]

        def by_minute(field: str) -> np.ndarray:
            values = np.zeros(len(minutes.seconds))
            values[columns] = [getattr(part, field) or 0.0 for part in slices]
            return values

        self.present = by_minute("end_cycle") > 0
        self.estimated_kwh = by_minute("estimated_kwh")
        self.contract_kwh = by_minute("contract_kwh")
        self.traded_kwh = by_minute("traded_kwh")
        self.trade_cost = by_minute("trade_cost")
        self.baseline_kwh = by_minute("baseline_kwh")
        self.raised_kwh = by_minute("raised_kwh")
        self.raised_cost = by_minute("raised_cost")
        self.moved_kwh = None if all(part.moved_kwh is None for part in slices) else by_minute("moved_kwh")
        self.kwh = self.estimated_kwh  # Until it is metered.
        self.is_metered = np.zeros(len(minutes.seconds), dtype=bool)


class _Basis:
    """What an account's energy rests on, over all of a period's stretches."""

    def __init__(self) -> None:
        self.by_register = False
        self.metered_s = 0.0
        self.estimated_s = 0.0
        self.notes: list[str] = []

    @property
    def is_marked(self) -> bool:
        return bool(self.estimated_s or self.notes)

    def finding(self) -> Finding:
        method = "register, checked against power" if self.by_register else "power"
        if self.estimated_s:
            method = f"{method}; {round(self.estimated_s / 60, 2):g} min estimated" if self.metered_s else "estimated"
        return Finding(method, tuple(dict.fromkeys(self.notes)))


class _Sharing:
    """One stretch. Pools, batteries and tenants have their own meters, and buyers share what is left of their bus's."""

    def __init__(
        self, stretch: Stretch, minutes: _Minutes, metered: Mapping[str, Metered], bases: dict[str, _Basis]
    ) -> None:
        self._layout = stretch.layout
        self._minutes = minutes
        self._metered = metered
        self._bases = bases
        slices: dict[str, list[Slice]] = defaultdict(list)
        for part in stretch.slices:
            if part.member != OPERATOR:
                slices[part.member].append(part)
        self._accounts = {name: _Account(own, minutes) for name, own in slices.items()}
        self._units = {unit.id: unit for unit in stretch.layout.units if unit.id in self._accounts}

    def members(self, expected_cost: Mapping[str, float]) -> list[Member]:
        at_bus: dict[str, list[Unit]] = defaultdict(list)
        for unit in self._units.values():
            if unit.kind != "colocation":
                at_bus[str(unit.bus)].append(unit)
            if unit.kind not in ("colocation", "buyer"):
                self._use(unit, self._metered[source_of(unit)].kwh)
        for bus, units in at_bus.items():
            self._share_meter(bus, units)
        # Slices of format 1 do not say which site held, so they may be of a member that the layout does not know.
        gone = sorted(self._accounts.keys() - self._units.keys())
        for name in gone:
            self._bases[name].estimated_s += float(self._minutes.seconds[self._accounts[name].present].sum())
        names = [name for name, unit in self._units.items() if unit.host is None]
        return [self._member(name, expected_cost) for name in names + gone]

    def _use(self, unit: Unit, measured_kwh: np.ndarray) -> None:
        account = self._accounts[unit.id]
        account.is_metered = account.present & ~np.isnan(measured_kwh)
        account.kwh = np.where(account.is_metered, measured_kwh, account.kwh)
        source = source_of(unit)
        basis = self._bases[unit.id]
        basis.by_register |= self._metered[source].by_register
        basis.metered_s += float(self._minutes.seconds[account.is_metered].sum())
        basis.estimated_s += float(self._minutes.seconds[account.present & ~account.is_metered].sum())
        basis.notes += [f"{source}: {doubt}." for doubt in self._metered[source].doubts]

    def _share_meter(self, bus: str, units: list[Unit]) -> None:
        buyers = [unit for unit in units if unit.kind == "buyer"]
        if not buyers:
            return
        meter = self._metered[source_of(buyers[0])]
        others_kwh = self._layout.background_kw[bus] * self._minutes.seconds / 3600
        others_kwh += sum(self._accounts[unit.id].kwh for unit in units if unit.kind != "buyer")
        exporters = [buyer for buyer in buyers if buyer.id in self._layout.exporters]
        shares = self._split(meter.kwh - others_kwh, buyers, exporters)
        for buyer in buyers:
            self._use(buyer, shares[buyer.id])
        if not exporters:
            self._refuse_export(buyers, np.maximum(meter.power_kwh, meter.power_kwh - others_kwh))

    def _split(self, rest_kwh: np.ndarray, buyers: list[Unit], exporters: list[Unit]) -> dict[str, np.ndarray]:
        """By the estimate of each one's draw. Estimates of both signs cannot be scaled, so there the surprise goes by
        nominal load, and all that flowed out is the exporters'."""
        estimate = {buyer.id: self._accounts[buyer.id].estimated_kwh for buyer in buyers}
        nominal = {buyer.id: buyer.nominal_kw * self._accounts[buyer.id].present for buyer in buyers}
        if not exporters:
            return _pro_rata(rest_kwh, {name: estimate[name] + 1e-12 * nominal[name] for name in estimate})
        surprise = _pro_rata(rest_kwh - sum(estimate.values()), nominal)
        shares = {name: estimate[name] + surprise[name] for name in estimate}
        importers = [buyer.id for buyer in buyers if buyer not in exporters]
        outflow_kwh = sum((shares[name].clip(max=0) for name in importers), np.zeros_like(rest_kwh))
        outflow = _pro_rata(outflow_kwh, {buyer.id: nominal[buyer.id] for buyer in exporters})
        return {name: kwh + outflow[name] if name in outflow else kwh.clip(min=0) for name, kwh in shares.items()}

    def _refuse_export(self, buyers: list[Unit], read_kwh: np.ndarray) -> None:
        """Where buyers that cannot export read negative for long, bill so that it earns them nothing."""
        seconds = self._minutes.seconds
        present = np.any([self._accounts[buyer.id].present for buyer in buyers], axis=0)
        noise_kwh = _REVERSED_SHARE * sum(buyer.nominal_kw for buyer in buyers) * seconds / 3600
        negative = present & (read_kwh < -noise_kwh)
        negative_s = float(seconds[negative].sum())
        if not negative_s or negative_s < min(_REVERSED_S, seconds[present].sum() / 2):
            return
        for buyer in buyers:
            account = self._accounts[buyer.id]
            least_kwh = np.maximum(account.estimated_kwh, (account.contract_kwh + account.traded_kwh).clip(min=0))
            account.kwh = np.where(negative, np.maximum(account.kwh, least_kwh), account.kwh)
            basis = self._bases[buyer.id]
            basis.metered_s -= negative_s
            basis.estimated_s += negative_s
            basis.notes.append(
                f"{source_of(buyer)} is probably reversed: it read {read_kwh[negative].sum():,.3f} kWh in "
                f"{negative_s / 60:.0f} min, and no buyer there may export. That time was estimated, and earns "
                "nothing. Turn the clamp round, or set export = true."
            )

    def _member(self, name: str, expected_cost: Mapping[str, float]) -> Member:
        account = self._accounts[name]
        parts = [unit.id for unit in self._units.values() if unit.host == name] if self._is_host(name) else []
        tenants = tuple(
            Tenant(part, _total(self._accounts[part].kwh), expected_cost.get(part), self._bases[part].is_marked)
            for part in parts
        )
        undelivered_kwh, unraised_kwh = self._shortfalls(name)
        return Member(
            id=name,
            contract_kwh=_total(account.contract_kwh),
            metered_kwh=_total(*(self._accounts[part].kwh for part in parts or [name])),
            traded_kwh=_total(account.traded_kwh),
            trade_cost=_total(account.trade_cost),
            estimated=any(self._bases[part].is_marked for part in parts or [name]),
            tenants=tenants,
            undelivered_kwh=undelivered_kwh,
            moved_kwh=None if account.moved_kwh is None else _total(account.moved_kwh),
            raised_kwh=_total(account.raised_kwh),
            raised_cost=_total(account.raised_cost),
            unraised_kwh=unraised_kwh,
        )

    def _is_host(self, name: str) -> bool:
        return name in self._units and self._units[name].kind == "colocation"

    def _shortfalls(self, name: str) -> tuple[float, float]:
        """What it failed to deliver of its sales, and of what it was to raise.

        Both are taken over the whole stretch, so that a report that lags its dispatch costs nothing.
        """
        account = self._accounts[name]
        unit = self._units.get(name)
        sold_kwh = (account.raised_kwh - account.traded_kwh).clip(min=0)
        if unit and unit.kind == "battery":
            meter = self._metered[source_of(unit)]
            discharged_kwh = fill(meter.outward_kwh, sold_kwh) * account.present
            charged_kwh = fill(meter.power_kwh + meter.outward_kwh, account.raised_kwh) * account.present
            return (
                _short(sold_kwh, _total(discharged_kwh), self._lag_kwh(name, sold_kwh)),
                _short(account.raised_kwh, _total(charged_kwh), self._lag_kwh(name, account.raised_kwh)),
            )
        if unit and unit.kind == "buyer":
            return 0.0, self._uncurtailed_kwh(unit)
        if not account.baseline_kwh.any():
            return 0.0, 0.0
        shed_kwh = _total(account.baseline_kwh) - _total(account.kwh)
        return _short(sold_kwh, shed_kwh, self._lag_kwh(name, sold_kwh)), 0.0

    def _lag_kwh(self, name: str, kwh: np.ndarray) -> float:
        """The energy that a lagging device still has on its way when the period ends, at most."""
        return self._layout.response_s.get(name, 0.0) * float((kwh / self._minutes.seconds).max())

    def _uncurtailed_kwh(self, buyer: Unit) -> float:
        account = self._accounts[buyer.id]
        seen = account.is_metered & (account.raised_kwh > 0)
        uncurtailed_kwh = np.where(
            account.baseline_kwh, account.baseline_kwh, account.estimated_kwh - account.raised_kwh
        )
        shown_kwh = np.where(seen, account.kwh - uncurtailed_kwh, 0.0)
        unsure_kwh = _LOAD_UNCERTAINTY * buyer.nominal_kw * float(self._minutes.seconds[seen].sum()) / 3600
        return _short(account.raised_kwh * seen, _total(shown_kwh), unsure_kwh)


def _short(agreed_kwh: np.ndarray, delivered_kwh: float, allowance_kwh: float) -> float:
    agreed = _total(agreed_kwh)
    short = min(agreed - delivered_kwh, agreed)
    return round(short, 9) if short > _DELIVERY_TOLERANCE * agreed + allowance_kwh + 1e-6 else 0.0


def _pro_rata(kwh: np.ndarray, weights: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    total = np.sum(list(weights.values()), axis=0)
    return {name: kwh * weight / np.where(total, total, 1.0) for name, weight in weights.items()}


def _total(*values: np.ndarray | Sequence[float]) -> float:
    return round(float(np.array(values).sum()), 9) + 0.0


def _operator(slices: Sequence[Slice]) -> Operator | None:
    if not slices:
        return None
    sums = {field.name: _total([getattr(part, field.name) or 0.0 for part in slices]) for field in fields(Operator)}
    return Operator(**sums)


def _added_up(stretches: Sequence[Sequence[Member]]) -> tuple[Member, ...]:
    """A member that is in several stretches is still one account."""
    if any(member.moved_kwh is not None for members in stretches for member in members):
        stretches = [
            with_moved_contracts(members) if all(member.moved_kwh is None for member in members) else members
            for members in stretches
        ]
    totals: dict[str, Member] = {}
    for members in stretches:
        for member in members:
            totals[member.id] = _add(totals[member.id], member) if member.id in totals else member
    return tuple(totals.values())


def _add(earlier: Member, later: Member) -> Member:
    tenants = {tenant.id: tenant for tenant in earlier.tenants}
    for tenant in later.tenants:
        before_kwh = tenants[tenant.id].metered_kwh if tenant.id in tenants else 0.0
        tenants[tenant.id] = replace(tenant, metered_kwh=_total([before_kwh, tenant.metered_kwh]))
    amounts = [field.name for field in fields(Member) if isinstance(getattr(later, field.name), float)]
    sums = {name: _total([getattr(earlier, name), getattr(later, name)]) for name in amounts}
    return replace(later, estimated=earlier.estimated or later.estimated, tenants=tuple(tenants.values()), **sums)
