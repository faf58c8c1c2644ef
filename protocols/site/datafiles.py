"""Reads the data files that a site names."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..files.schedules import match_columns, read_history, step_of
from ..files.trace import Trace
from ..files.workloads import read_workload
from ..terms import Schedule
from .model import Site
from .participants import WorkloadFile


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


def controller_schedules(site: Site) -> list[Schedule]:
    """All that the controller takes from files."""
    return read_contracts(site)
