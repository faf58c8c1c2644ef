"""The meters of the buses and of the tenants: when each is read, and what it sends."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..protocols import Packet
from ..protocols.messages import MeterReading, TenantReading
from ..protocols.site.simulation import MeterHabits, VoltageKeys
from ..protocols.trusted import maker_of
from .agenda import Packets
from .habits import Habits, Shown, Truth
from .message_delay import Outbox
from .plant import Plant, PowerFlow
from .recorder import Recorder
from .signals import next_tick
from .twins.tenant import SimulatedTenant
from .weather.sources import random_for

_USUAL_PERIOD_S = 60.0
_reading_of = maker_of(MeterReading)


@dataclass(frozen=True)
class _Meter:
    """At a tenant, or else at the bus with this place in the feeder's arrays."""

    address: str
    bus: int
    tenant: SimulatedTenant | None
    habits: Habits | None
    voltage: VoltageKeys | None


class _Buses(NamedTuple):
    """What is true at each bus now, but for the noise on power. `voltage_pu` is empty if no meter asks for it."""

    p_kw: list[float]
    q_kvar: list[float]
    net_kwh: list[float]
    export_kwh: list[float]
    voltage_pu: list[float]


class Meters:
    """All are read at the start, and then on the multiples of their period. `random` is for `meter_noise`."""

    def __init__(
        self, plant: Plant, flow: PowerFlow, recorder: Recorder, start_s: float, random: np.random.Generator
    ) -> None:
        self._plant = plant
        self._recorder = recorder
        self._random = random
        self._settings = plant.site.simulation
        self._flow = flow
        self._voltage_random = random_for(self._settings.seed, "voltage")
        self._by_period = _meters_by_period(plant, start_s)
        self._due_s = dict.fromkeys(self._by_period, start_s)
        self._outbox = Outbox()
        self.due_s = start_s

    def act(self, now_s: float) -> Packets:
        due = []
        for period_s, meters in self._by_period.items():
            if self._due_s[period_s] <= now_s:
                self._due_s[period_s] = next_tick(now_s, period_s)
                due += meters
        packets = self._read(due, now_s) if due else []
        packets = self._outbox.take(now_s) + packets
        self.due_s = min(self._outbox.due_s, *self._due_s.values())
        return packets

    def close(self, now_s: float) -> Packets:
        """What is still to be sent, and a last reading of each."""
        packets = self._outbox.take(math.inf)
        packets += self._read([meter for meters in self._by_period.values() for meter in meters], now_s)
        return packets + self._outbox.take(math.inf)

    def _read(self, meters: list[_Meter], now_s: float) -> Packets:
        buses = self._buses(now_s)
        packets: Packets = []
        for meter in meters:
            bus = meter.bus
            if meter.tenant or meter.habits or meter.voltage:
                packets += self._read_one(meter, buses, now_s)
            else:
                fields = {
                    "ts": now_s,
                    "p_kw": buses.p_kw[bus],
                    "q_kvar": buses.q_kvar[bus],
                    "energy_kwh": buses.net_kwh[bus],
                }
                packets.append(Packet(meter.address, _reading_of(fields)))
        return packets

    def _buses(self, now_s: float) -> _Buses:
        demand = self._plant.now(now_s)
        kw = demand.net_kw[0]
        kvar = demand.kvar[0]
        voltage_pu = []
        if self._flow.follows_voltage or self._settings.voltage:
            solved = self._flow.solve(demand)
            kw = solved.drawn_kw[0]
            kvar = solved.drawn_kvar[0]
            voltage_pu = solved.voltage_pu[0].tolist()
        net_kwh, export_kwh = self._recorder.registers_kwh(now_s)
        noise = self._settings.meter_noise * self._random.standard_normal(len(kw))
        return _Buses(
            p_kw=(kw * (1 + noise)).round(6).tolist(),
            q_kvar=kvar.tolist(),
            net_kwh=net_kwh.round(6).tolist(),
            export_kwh=export_kwh.round(6).tolist(),
            voltage_pu=voltage_pu,
        )

    def _read_one(self, meter: _Meter, buses: _Buses, now_s: float) -> Packets:
        """Returns what it sends at once. The rest waits in the outbox."""
        fields: dict[str, Any] = {}
        if meter.tenant:
            truth = Truth(float(meter.tenant.draw.at(np.array(now_s))), *meter.tenant.energy_kwh(now_s))
        else:
            truth = Truth(buses.p_kw[meter.bus], buses.net_kwh[meter.bus], buses.export_kwh[meter.bus])
            fields["q_kvar"] = buses.q_kvar[meter.bus]
        delay_s = 0.0
        if voltage := meter.voltage:
            voltage_pu = buses.voltage_pu[meter.bus] + voltage.noise_pu * self._voltage_random.standard_normal()
            fields["voltage_pu"] = round(min(max(voltage_pu, 0.0), 2.0), 6)
            delay_s = voltage.delay_ms / 1000

        perfect = Shown(0.0, 0.0, round(truth.p_kw, 6), round(truth.net_kwh, 6), None)
        packets: Packets = []
        for shown in meter.habits.show(now_s, truth) if meter.habits else [perfect]:
            fields["p_kw"] = shown.p_kw
            if not voltage or voltage.timestamps:
                fields["ts"] = max(now_s + shown.later_s + shown.clock_error_s, 0.0)
            if shown.energy_kwh is not None:
                fields["energy_kwh"] = shown.energy_kwh
            if shown.export_kwh is not None:
                fields["export_kwh"] = shown.export_kwh
            packet = Packet(meter.address, TenantReading(**fields) if meter.tenant else MeterReading(**fields))
            if shown.later_s or delay_s:
                self._outbox.put(packet, now_s + shown.later_s + delay_s)
            else:
                packets.append(packet)
        return packets


def _meters_by_period(plant: Plant, start_s: float) -> dict[float, list[_Meter]]:
    grid = plant.site.grid
    settings = plant.site.simulation
    tenants = {tenant.id: tenant for tenant in plant.tenants}
    by_period: dict[float, list[_Meter]] = {}
    places = [(name, None, tenant) for name, tenant in tenants.items()] + [(str(bus), bus, None) for bus in grid.buses]
    for address, bus, tenant in places:
        keys = {}
        for table in settings.meters:
            named = address in table.tenants if tenant else bus in table.buses
            if named or not (table.buses or table.tenants):
                keys |= table.model_dump(exclude_unset=True, exclude={"buses", "tenants"})
        habits = MeterHabits(**keys) if keys else None
        period_s = habits.period_s if habits else _USUAL_PERIOD_S
        voltage = None
        if settings.voltage and bus in (settings.voltage.buses or grid.index):
            voltage = settings.voltage
            period_s = 1 / voltage.hz
        place = 0 if bus is None else grid.index[bus]
        meter = _Meter(address, place, tenant, habits and Habits(habits, start_s), voltage)
        by_period.setdefault(period_s, []).append(meter)
    return by_period
