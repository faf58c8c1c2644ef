"""The simulated feeder. It is not solved with pandapower, so that it is a check on the controller."""

from ..grid import Feeder
from ..grid.opendss import OpenDssFeeder
from .physics_balanced import Physics, SmallPhysics
from .physics_opendss import OpenDssPhysics
from .physics_state import CONSTANT_POWER, LoadShares, Solved, Solver

__all__ = ["Physics", "Solved", "Solver", "physics_for"]

_SMALL_NODES = 300


def physics_for(feeder: Feeder, impedance_scale: float = 1.0, load_shares: LoadShares = CONSTANT_POWER) -> Solver:
    """The solver that suits this feeder, with every series impedance multiplied by `impedance_scale`."""
    if isinstance(feeder, OpenDssFeeder):
        return OpenDssPhysics(feeder, impedance_scale, load_shares)
    if max(len(feeder.nodes), len(feeder.buses)) <= _SMALL_NODES:
        return SmallPhysics(feeder, impedance_scale, load_shares)
    return Physics(feeder, impedance_scale, load_shares)
