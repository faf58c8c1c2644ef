"""From stored readings to each member's energy: validate, then estimate, and say which was done.

`registers` follows one register, `energy` turns one source's readings into energy, and `members` shares that out.
"""

from .energy import metered_kwh
from .layout import Layout, Setup

METERING_VERSION = 2

__all__ = ["METERING_VERSION", "Layout", "Setup", "metered_kwh"]
