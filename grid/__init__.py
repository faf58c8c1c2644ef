"""The feeder as the controller sees it: its data, its power flow by pandapower or OpenDSS, the linear model that the
market clears against, and turbines. Arrays go in the order of `Feeder.buses`."""

from .feeder import Feeder, FeederError, Line
from .flow import Flow, NotConverged, Solver
from .network import Network, linearise
from .networks import load_feeder
from .opendss import OpenDssFeeder, OpenDssSolver
from .powerflow import PowerFlow
from .turbine import power_curve, rotor_power_kw

__all__ = [
    "Feeder",
    "FeederError",
    "Flow",
    "Line",
    "Network",
    "NotConverged",
    "PowerFlow",
    "linearise",
    "load_feeder",
    "power_curve",
    "rotor_power_kw",
    "solver_for",
]


def solver_for(feeder: Feeder) -> Solver:
    return OpenDssSolver(feeder) if isinstance(feeder, OpenDssFeeder) else PowerFlow(feeder)
