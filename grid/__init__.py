"""The feeder as the controller sees it: its data, pandapower's power flow, the linear model that the market clears
against, and turbines. Arrays are indexed by bus number minus one."""

from .feeder import Feeder, Line, load_feeder
from .network import Network, linearise
from .powerflow import Flow, NotConverged, PowerFlow
from .turbine import power_curve, rotor_power_kw

__all__ = [
    "Feeder",
    "Flow",
    "Line",
    "Network",
    "NotConverged",
    "PowerFlow",
    "linearise",
    "load_feeder",
    "power_curve",
    "rotor_power_kw",
]
