"""Unbalanced feeders, from OpenDSS scripts. OpenDSSDirect.py is imported only when an engine is started.

`script` reads and checks a user's files, `survey` solves them once and gives an `OpenDssFeeder`, `circuit` runs that
at other loads, and `solver` is the controller's power flow on top of it.
"""

from .circuit import Circuit
from .feeder import OpenDssFeeder
from .solver import OpenDssSolver
from .survey import from_dss

__all__ = ["Circuit", "OpenDssFeeder", "OpenDssSolver", "from_dss"]
