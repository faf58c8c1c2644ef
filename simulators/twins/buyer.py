"""A buyer: a load, with a turbine, panels or both behind its meter."""

import math
from functools import reduce

import numpy as np

from ...protocols import Packet, Site
from ...protocols.messages import Dispatch, SolarSample, WindSample
from ...protocols.site.participants import Buyer
from ...protocols.terms import Terms, fill
from ...protocols.trusted import maker_of
from ..agenda import Packets
from ..signals import Response, Steps, all_times
from ..weather.loads import Loads
from ..weather.sources import Run
from ..weather.sun import sun_of
from .base import Dispatched, rounded
from .turbine import SimulatedTurbine

_wind_sample = maker_of(WindSample)


class _Sensor:
    """Gives out the samples of the minute, each at its time."""

    def __init__(self) -> None:
        self.due_s = math.inf
        self._waiting: list[tuple[float, float]] = []

    def load(self, samples: Steps) -> None:
        self._waiting = list(zip(samples.time_s.tolist(), samples.values.tolist(), strict=True))[::-1]
        self.due_s = self._waiting[-1][0]

    def take(self) -> float:
        _, value = self._waiting.pop()
        self.due_s = self._waiting[-1][0] if self._waiting else math.inf
        return value


class SimulatedBuyer(Dispatched):
    """Each minute is worked out ahead as `draw`, since no command changes it. Curtailment is added to that.

    A buyer that may not export spills what its load cannot use.
    """

    def __init__(self, buyer: Buyer, site: Site, run: Run, loads: Loads, contracts: Terms) -> None:
        super().__init__(buyer.id, site.grid.index[buyer.bus])
        self.buyer = buyer
        self._loads = loads
        self._contracts = contracts
        true_share = (buyer.true_power_coefficient or buyer.power_coefficient) / buyer.power_coefficient
        self._kw_at_1_m_s = true_share * buyer.wind_kw(1.0)
        self._turbine = SimulatedTurbine(buyer, site.simulation, run, self._wind_kw) if buyer.has_turbine else None
        self._sun = sun_of(buyer, site.simulation, run) if buyer.solar_kw else None
        self._anemometer = _Sensor()
        self._pyranometer = _Sensor()
        self.draw = self._generation = Steps.steady(run.start_s, 0.0)
        self._curtailment = Response(0.0, run.start_s)
        self.responses = [self._curtailment]
        self._now_s = run.start_s
        self.curtailed_kwh = 0.0

    def plan(self, start_s: float, end_s: float) -> None:
        sources = []
        if self._turbine:
            wind, power = self._turbine.plan(start_s, end_s)
            self._anemometer.load(wind)
            sources.append(power)
        if self._sun:
            power = self._sun.between(start_s, end_s)
            self._pyranometer.load(power)
            sources.append(power)
        load = self._loads.of_buyer(self.id, self.bus)
        time_s = all_times(steps.time_s for steps in (load, *sources))
        self._generation = Steps(time_s, reduce(np.add, [power.at(time_s) for power in sources]))
        draw_kw = load.at(time_s) - self._generation.values
        self.draw = Steps(time_s, draw_kw if self.buyer.export else np.maximum(draw_kw, 0.0))
        self.due_s = start_s

    def shortage_kw(self, times_s: np.ndarray) -> np.ndarray:
        """Its draw beyond its contract, before any curtailment."""
        contract_kw = self.buyer.contract_kw
        name = f"contract/{self.id}"
        if name in self._contracts:
            contract_kw = fill(self._contracts.at(name, times_s), contract_kw)
        return np.maximum(self.draw.at(times_s) - contract_kw, 0.0)

    def act(self, now_s: float) -> Packets:
        packets: Packets = []
        if self._turbine and self._anemometer.due_s <= now_s:
            quantity = "p_kw" if self._turbine.in_kw else "speed_m_s"
            sample = _wind_sample({"ts": now_s, quantity: self._anemometer.take()})
            packets.append(Packet(self.id, sample))
        if self._pyranometer.due_s <= now_s:
            packets.append(Packet(self.id, SolarSample(ts=now_s, p_kw=round(self._pyranometer.take(), 6))))
        if self._expires_s <= now_s:
            self.run_until(now_s)
            self._command = None
            self._expires_s = math.inf
            self._curtailment.aim(now_s, 0.0)
        self.due_s = min(self._anemometer.due_s, self._pyranometer.due_s, self._expires_s)
        return packets

    def obey(self, command: Dispatch, now_s: float) -> Packets:
        self.run_until(now_s)
        if self._accept(command, now_s):
            self._curtailment.aim(now_s, max(command.curtailed_kw or 0.0, 0.0))
            self.due_s = min(self._anemometer.due_s, self._pyranometer.due_s, self._expires_s)
        return []

    def added_kw(self, now_s: float) -> float:
        told_kw = self._curtailment.target
        return min(told_kw, float(self._generation.at(np.array(now_s)))) if told_kw else 0.0

    def added(self, starts_s: np.ndarray, seconds: np.ndarray) -> np.ndarray:
        return np.minimum(self._curtailment.means(starts_s, seconds), self._generation.at(starts_s))

    def run_until(self, now_s: float) -> None:
        if self._command is not None and self._curtailment.target and now_s > self._now_s:
            generation = self._generation.between(self._now_s, now_s)
            kwh = float(np.minimum(generation.values, self._curtailment.target) @ generation.seconds(now_s)) / 3600
            self.curtailed_kwh += kwh
        self._now_s = now_s

    def summary(self) -> dict[str, float]:
        return rounded({"curtailed_kwh": self.curtailed_kwh})

    def _wind_kw(self, speeds_m_s: np.ndarray) -> np.ndarray:
        if self.buyer.power_curve:
            return self.buyer.on_curve_kw(speeds_m_s)
        return self._kw_at_1_m_s * speeds_m_s**3
