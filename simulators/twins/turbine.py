"""A turbine in its own wind, with a rotor that takes time."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from ...protocols.errors import notice
from ...protocols.files.wind import read_wind
from ...protocols.site.participants import Buyer, Tenant
from ...protocols.site.simulation import SimulationSection
from ..signals import Playback, Steps, all_times, mean_remaining, ticks
from ..weather.sources import DAY_S, Run, Source, random_for
from ..weather.turbulence import Kaimal, SteadyWind, TurbulentWind, length_scale_m

_ROTOR_STEP_S = 0.1


class SimulatedTurbine:
    """`described_kw` gives the power at measured speeds, where the owner has no true curve.

    If `in_kw`, its wind is a record of power, and no curve applies.
    """

    def __init__(
        self,
        owner: Buyer | Tenant,
        settings: SimulationSection,
        run: Run,
        described_kw: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self._owner = owner
        self._described_kw = described_kw
        self._source, self.in_kw = _wind_of(owner, settings, run)
        self._rotor_kw: float | None = None

    def plan(self, start_s: float, end_s: float) -> tuple[Steps, Steps]:
        """What its sensor reads in the next minute, and the power that it gives."""
        wind = self._source.between(start_s, end_s)
        if self.in_kw:
            wind = power = Steps(wind.time_s, np.maximum(wind.values, 0.0))
        elif curve := self._owner.true_power_curve:
            speeds, kw = np.array(curve).T
            power = Steps(wind.time_s, np.interp(wind.values * self._owner.shear, speeds, kw, left=0.0, right=0.0))
        else:
            power = Steps(wind.time_s, self._described_kw(wind.values))
        return wind, self._lagged(power, end_s) if self._owner.rotor_lag_s else power

    def _lagged(self, power: Steps, end_s: float) -> Steps:
        """Each short step has the exact mean of the first-order response over it."""
        time_s = all_times([power.time_s, ticks(power.time_s[0], end_s, _ROTOR_STEP_S)])
        wanted_kw = power.at(time_s)
        spans = np.diff(time_s, append=end_s) / self._owner.rotor_lag_s
        rotor_kw = float(wanted_kw[0]) if self._rotor_kw is None else self._rotor_kw
        gaps_kw = []
        for target_kw, keep in zip(wanted_kw.tolist(), np.exp(-spans).tolist(), strict=True):
            gaps_kw.append(rotor_kw - target_kw)
            rotor_kw = target_kw + gaps_kw[-1] * keep
        self._rotor_kw = rotor_kw
        return Steps(time_s, wanted_kw + np.array(gaps_kw) * mean_remaining(spans))


def _wind_of(owner: Buyer | Tenant, settings: SimulationSection, run: Run) -> tuple[Source, bool]:
    """The wind, and whether it is in kW. Wind of the turbine's own outranks the site's."""
    random = random_for(settings.seed, f"gusts {owner.id}")
    kaimal = Kaimal(random, length_scale_m(owner.hub_height_m), 1 / settings.turbulence_hz)
    if owner.id in run.winds:
        slow = Playback(run.winds[owner.id], run.lead_s)
    elif named := owner.wind:
        slow = run.open(named, lambda: read_wind(Path(named.file), named.column, named.unit, named))
    elif settings.steady_wind_m_s is not None:
        return SteadyWind(settings.steady_wind_m_s, settings.turbulence, kaimal), False
    else:
        slow = Playback(run.trace, run.lead_s)
    slow = Playback(slow.trace, slow.lead_s + owner.wind_offset_days * DAY_S)

    in_kw = slow.trace.unit == "kW"
    if settings.turbulence and in_kw:
        notice(f"{slow.trace.source} holds power and not speeds, so no turbulence is laid over it.")
    elif settings.turbulence and slow.trace.step_s > 1.5 * kaimal.step_s:
        return TurbulentWind(slow, settings.turbulence, kaimal, run.start_s), False
    return slow, in_kw
