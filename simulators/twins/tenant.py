"""A colocation's tenant: servers that follow their arrivals, and perhaps a turbine. It takes no dispatch."""

import math

import numpy as np

from ...protocols import Site
from ...protocols.site.datafiles import tenant_workload
from ...protocols.site.participants import Colocation, Tenant
from ..signals import Playback, Steps
from ..weather.sources import Run
from .turbine import SimulatedTurbine


class SimulatedTenant:
    """Each minute is worked out ahead as `draw`. `bus` is its place in the feeder's arrays."""

    def __init__(self, tenant: Tenant, host: Colocation, site: Site, run: Run) -> None:
        self.id = tenant.id
        self.host = host.id
        self.bus = site.grid.index[host.bus]
        self._tenant = tenant
        self._turbine = SimulatedTurbine(tenant, site.simulation, run, lambda speeds: -tenant.net_kw(0.0, speeds))
        self._workload = None
        if tenant.workload:
            trace = tenant_workload(tenant.workload)
            self._workload = Playback(trace, trace.start_s - run.start_s)
        self.draw = Steps.steady(run.start_s, 0.0)
        self._before_kwh = (0.0, 0.0)

    def plan(self, start_s: float, end_s: float) -> None:
        self._before_kwh = self.energy_kwh(start_s)
        _, power = self._turbine.plan(start_s, end_s)
        wind_kw = np.minimum(power.values, self._tenant.peak_wind_kw) if self._turbine.in_kw else power.values
        arrivals_per_s = self._utilisation(power.time_s, end_s).clip(0, 1) * self._tenant.model.capacity_per_s
        self.draw = Steps(power.time_s, self._tenant.model.kw_per_request_s * arrivals_per_s - wind_kw)

    def energy_kwh(self, now_s: float) -> tuple[float, float]:
        """Since the start: what it drew less what it gave, and what it gave."""
        hours = self.draw.seconds(now_s) / 3600
        net_kwh, export_kwh = self._before_kwh
        return net_kwh + float(self.draw.values @ hours), export_kwh - float(np.minimum(self.draw.values, 0) @ hours)

    def _utilisation(self, times_s: np.ndarray, end_s: float) -> np.ndarray:
        if self._workload:
            return self._workload.between(times_s[0], end_s).at(times_s + 1e-5)
        hours = times_s / 3600 - self._tenant.peak_hour_utc
        return self._tenant.utilisation + self._tenant.daily_swing * np.cos(math.tau * hours / 24)
