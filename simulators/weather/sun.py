"""What a buyer's panels can give: from a file, or on a seeded cloudy day."""

import math
from pathlib import Path
from statistics import NormalDist

import numpy as np

from ...protocols.errors import InputError, notice
from ...protocols.files.solar import read_solar
from ...protocols.site.participants import Buyer
from ...protocols.site.simulation import SimulationSection, SolarFile
from ..signals import Steps, ticks
from .sources import DAY_S, Drift, Run, Scaled, Source, random_for

_RATED_W_M2 = 1000.0  # The irradiance at which panels give their peak power.
_STEP_S = 1.0
_CLOUD_MEMORY_S = 300.0
_EDGE_WIDTH = 0.25  # In standard deviations of the clouds' drift. An edge then takes some tens of seconds to pass.
_CROSSING_S = 10.0  # Panels cover some ground, which smooths a shadow's ragged edge.
_UNDER_CLOUD = 0.25


class CloudyDay:
    """A half sine from 06:00 to 18:00, cut to a quarter while a cloud passes. All panels have the same sky."""

    def __init__(self, peak_kw: float, settings: SimulationSection, run: Run) -> None:
        self._peak_kw = peak_kw
        hour = settings.sun_start_hour
        self._midnight_s = run.start_s - (run.time_of_day_s if hour is None else 3600 * hour)
        self._clouds = Drift(random_for(settings.seed, "clouds"), 1, _CLOUD_MEMORY_S)
        self._shaded_below = NormalDist().inv_cdf(min(max(settings.cloudiness, 1e-15), 1 - 1e-15))
        self._cover: float | None = None

    def between(self, start_s: float, end_s: float) -> Steps:
        time_s = ticks(start_s, end_s, _STEP_S)
        clear = np.maximum(-np.cos(math.tau * (time_s - self._midnight_s) / DAY_S), 0)
        if not clear.any():
            return Steps.steady(start_s, 0.0)
        cover = []
        for drift in self._clouds.steps(len(time_s), _STEP_S)[:, 0].tolist():
            last = drift if self._cover is None else self._cover
            self._cover = last + (drift - last) * _STEP_S / _CROSSING_S
            cover.append(self._cover)
        shade = (1 + np.tanh((self._shaded_below - np.array(cover)) / _EDGE_WIDTH)) / 2
        return Steps(time_s, self._peak_kw * clear * (1 - (1 - _UNDER_CLOUD) * shade))


def sun_of(buyer: Buyer, settings: SimulationSection, run: Run) -> Source:
    """In kW."""
    return _from_file(buyer, buyer.solar, run) if buyer.solar else CloudyDay(buyer.solar_kw, settings, run)


def _from_file(buyer: Buyer, named: SolarFile, run: Run) -> Source:
    record = run.open(named, lambda: read_solar(Path(named.file), named.column, named.unit, named))
    unit = record.trace.unit
    peak = float(record.trace.values.max())
    if peak <= 0:
        raise InputError(f"{named.file}: there is no sun in it at any time. Check the column")
    if named.fit == "peak" or not (named.fit or unit or named.scale):
        factor = buyer.solar_kw / peak
    elif unit == "W/m2":
        factor = buyer.solar_kw / _RATED_W_M2
    else:
        factor = 1.0
        if not 0.2 * buyer.solar_kw <= peak <= 1.05 * buyer.solar_kw:
            notice(
                f"{record.trace.source} peaks at {peak:,.4g} kW, and {buyer.id} has {buyer.solar_kw:,g} kW of panels. "
                'It is played as it is, up to that. To scale it to the panels, add the key fit = "peak".'
            )
    return Scaled(record, factor, buyer.solar_kw)
