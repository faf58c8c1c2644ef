"""Reads the data files that a site names."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..fields import MAX_KW
from ..files.schedules import match_columns, read_history, read_prices, step_of
from ..files.targets import read_target
from ..files.trace import Trace
from ..files.workloads import read_workload
from ..terms import TARGET, Schedule
from .model import Site
from .participants import WorkloadFile
from .synthetic_prices import synthetic_prices


def read_contracts(site: Site) -> list[Schedule]:
    schedules = []
    for path in map(Path, site.contracts.files):
        history = read_history(path, "kW", site.contracts, for_contracts=True)
        match_columns(path, history, site.contract_kw, "member")
        for name, kw in zip(history.names, history.values.T, strict=True):
            most_kw = site.most_contract_kw[name]
            if (rows := np.flatnonzero(abs(kw) > most_kw)).size:
                raise InputError(
                    f"{path}, line {history.lines[rows[0]]}: {name}'s contract of {kw[rows[0]]:,.0f} kW is far beyond "
                    f"what it can draw; the limit is {most_kw:,.0f} kW. Check that the file is in kW"
                )
            schedules.append(Schedule(f"contract/{name}", history.time_s, step_of(history.time_s), kw))
    return schedules


def tenant_workload(workload: WorkloadFile) -> Trace:
    """As shares of its peak."""
    trace = read_workload(Path(workload.file), workload.column, workload)
    if not trace.values.any():
        raise InputError(f"{workload.file}: the workload is zero throughout. Check the column")
    return replace(trace, values=trace.values / trace.values.max())


def price_schedules(site: Site, version: int = 2) -> list[Schedule]:
    """A file outranks synthetic prices. `version` is that of the rules by which files are read."""
    prices = site.prices
    from_files = read_prices(prices.files, site.currency, prices, version)
    if prices.synthetic_seed is None:
        return from_files
    return [*synthetic_prices(prices.synthetic_seed, prices.day_ahead_per_mwh), *from_files]


def target_schedules(site: Site) -> list[Schedule]:
    """The operator's target in kW, if it has a file. One with no calendar times starts at time 0."""
    if (target := site.operator.target) is None:
        return []
    trace = read_target(Path(target.file), target.column, target)
    kw = target.offset_kw + target.scale * trace.values
    if abs(kw).max() > MAX_KW:
        raise InputError(f"{target.file}: with its scale and offset_kw, the target passes 10 GW. Check them")
    return [Schedule(TARGET, trace.time_s, trace.step_s, kw)]


def controller_schedules(site: Site) -> list[Schedule]:
    """All that the controller takes from files: contracts, prices and the operator's target."""
    return [*read_contracts(site), *price_schedules(site), *target_schedules(site)]
