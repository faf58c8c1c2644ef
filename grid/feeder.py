"""A feeder as plain data, which can pass between processes without pandapower."""

import functools
import math
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Line:
    """A series impedance between two buses, numbered from 1. An unrated line has an infinite `max_a`."""

    from_bus: int
    to_bus: int
    r_ohm: float
    x_ohm: float
    max_a: float = math.inf

    @property
    def name(self) -> str:
        return f"{self.from_bus}-{self.to_bus}"


@dataclass(frozen=True)
class Feeder:
    """A balanced three-phase feeder whose head is bus 1, held at 1 p.u. Loads are nominal, consumption positive."""

    voltage_kv: float
    lines: tuple[Line, ...]
    load_kw: tuple[float, ...]
    load_kvar: tuple[float, ...]
    min_voltage_pu: float = 0.9
    max_voltage_pu: float = 1.1

    @property
    def buses(self) -> range:
        return range(1, len(self.load_kw) + 1)


@functools.cache
def load_feeder(network: str) -> Feeder:
    """One of pandapower's networks, without its open tie lines."""
    if network != "case33bw":
        raise ValueError(f"unknown network {network!r}; the only one is 'case33bw'")
    from pandapower.networks import case33bw

    net: Any = case33bw()
    load = net.load.groupby("bus")[["p_mw", "q_mvar"]].sum().reindex(net.bus.index, fill_value=0.0)
    load = (load * 1000).round(6)
    return Feeder(
        voltage_kv=float(net.bus.vn_kv.iloc[0]),
        lines=tuple(
            Line(row.from_bus + 1, row.to_bus + 1, row.r_ohm_per_km * row.length_km, row.x_ohm_per_km * row.length_km)
            for row in net.line[net.line.in_service].itertuples()
        ),
        load_kw=tuple(load.p_mw),
        load_kvar=tuple(load.q_mvar),
    )
