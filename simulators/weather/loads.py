"""How the loads move: profiles from files, and a wander about them."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...protocols import InputError, Site
from ...protocols.errors import notice
from ...protocols.files.loads import read_load, read_loads
from ...protocols.site.simulation import LoadFile
from ..signals import Playback, Steps, all_times, ticks
from .sources import Drift, Run, Scaled, random_for

_WANDER_STEP_S = 0.1
_SWING_KEEP = 0.97  # From one minute to the next, so that a swing is forgotten in about half an hour.


class Background(NamedTuple):
    """A row for each time and a column for each bus. `net_kw` is `load_kw` less the feeder's own generation."""

    net_kw: np.ndarray
    load_kw: np.ndarray
    kvar: np.ndarray


class Loads:
    """The factor on each load's nominal power. Buyers follow their bus, unless they have a profile of their own.

    `random` is for `background_swing`.
    """

    def __init__(self, site: Site, run: Run, random: np.random.Generator) -> None:
        self._site = site
        self._random = random
        grid = site.grid
        settings = site.simulation
        self._net_kw = np.array(site.background_kw)
        self._load_kw = self._net_kw + grid.generation_kw
        self._kvar = np.array(grid.load_kvar)
        self._swing = np.zeros(len(grid.buses))
        self._drift = Drift(random_for(settings.seed, "loads"), len(grid.buses), settings.load_wander_s)
        self._of_bus = _bus_profiles(site, run)
        self._of_buyer = {
            buyer.id: _buyer_profile(buyer.id, buyer.load, site.load_kw[buyer.id], run)
            for buyer in site.buyers
            if buyer.load
        }
        self._wander = self.factors = Steps(np.array([run.start_s]), np.ones((1, len(grid.buses))))
        self._end_s = run.start_s
        self._are_steady = not (settings.background_swing or settings.load_wander or self._of_bus)
        self._nominal = np.array([[self._net_kw], [self._load_kw], [self._kvar]], dtype=float)

    def plan(self, start_s: float, end_s: float) -> None:
        """Work out the next minute."""
        settings = self._site.simulation
        self._end_s = end_s
        if settings.background_swing:
            shocks = self._random.standard_normal(len(self._swing))
            self._swing = _SWING_KEEP * self._swing + math.sqrt(1 - _SWING_KEEP**2) * shocks
        if settings.load_wander:
            time_s = ticks(start_s, end_s, _WANDER_STEP_S)
            wander = 1 + settings.load_wander * self._drift.steps(len(time_s), _WANDER_STEP_S)
            self._wander = Steps(time_s, wander.clip(min=0))
        else:
            self._wander = Steps(np.array([start_s]), self._wander.values)
        self.factors = self._wander
        if self._of_bus:
            profiles = {bus: profile.between(start_s, end_s) for bus, profile in self._of_bus.items()}
            time_s = all_times([self._wander.time_s, *(steps.time_s for steps in profiles.values())])
            self.factors = Steps(time_s, self._wander.at(time_s).copy())
            for bus, steps in profiles.items():
                self.factors.values[:, bus] *= steps.at(time_s)

    def of_buyer(self, name: str, bus: int) -> Steps:
        """Its load in kW, in the minute that was planned. `bus` is its place in the feeder's arrays."""
        nominal_kw = self._site.load_kw[name]
        if name not in self._of_buyer:
            return Steps(self.factors.time_s, nominal_kw * self.factors.values[:, bus])
        profile = self._of_buyer[name].between(self._wander.time_s[0], self._end_s)
        time_s = all_times([self._wander.time_s, profile.time_s])
        return Steps(time_s, nominal_kw * profile.at(time_s) * self._wander.at(time_s)[:, bus])

    def background(self, times_s: np.ndarray) -> Background:
        """What belongs to no participant."""
        if self._are_steady:
            return Background(*self._nominal.repeat(len(times_s), axis=1))
        factors = self.factors.at(times_s)
        swing = np.maximum(1 + self._site.simulation.background_swing * self._swing, 0)
        net_kw = (self._net_kw + self._load_kw * (factors - 1)) * swing
        return Background(net_kw, self._load_kw * factors * swing, self._kvar * factors)


def _bus_profiles(site: Site, run: Run) -> dict[int, Scaled]:
    """By the bus's place in the feeder's arrays. A later table outranks an earlier one."""
    grid = site.grid
    nominal_kw = dict(zip(grid.buses, grid.load_kw, strict=True))
    for buyer in site.buyers:
        nominal_kw[buyer.bus] += buyer.load_kw or 0.0
    profiles = {}
    for table in site.simulation.loads:
        if table.columns:
            traces = read_loads(Path(table.file), table.columns, table)
            records = [run.play(traces[column]) for column in table.columns]
        else:
            records = [_open(table, run)]
        for turn, bus in enumerate(table.buses or [bus for bus, kw in nominal_kw.items() if kw > 0]):
            if nominal_kw[bus] <= 0:
                raise InputError(f"simulation.loads: bus {bus} has no load that {table.file} could shape. Leave it out")
            profiles[grid.index[bus]] = _as_factor(records[turn % len(records)], table, nominal_kw[bus])
    return profiles


def _buyer_profile(name: str, named: LoadFile, nominal_kw: float, run: Run) -> Scaled:
    profile = _as_factor(_open(named, run), named, nominal_kw)
    trace = profile.record.trace
    if named.fit is None and not 0.2 <= profile.factor * trace.values.mean() <= 5:
        notice(
            f"{trace.source} has a mean of {trace.values.mean():,.4g} kW, and {name}'s nominal load is "
            f'{nominal_kw:,g} kW. It is played as it is. To scale it, add the key fit = "mean".'
        )
    return profile


def _open(named: LoadFile, run: Run) -> Playback:
    return run.open(named, lambda: read_load(Path(named.file), named.column, named))


def _as_factor(record: Playback, named: LoadFile, nominal_kw: float) -> Scaled:
    trace = record.trace
    fit = named.fit or ("none" if trace.unit or named.scale else "mean")
    mean = np.average(trace.values, weights=np.diff(trace.time_s, append=trace.end_s))
    nominal = {"mean": mean, "peak": trace.values.max(), "none": nominal_kw}[fit]
    if nominal <= 0:
        raise InputError(f"{named.file}: the profile's {fit} is not above 0, so it is no load. Check the column")
    return Scaled(record, 1 / float(nominal))
