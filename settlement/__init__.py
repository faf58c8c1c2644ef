"""Who pays what: allocation rules, and a period's double-entry lines in whole micro-units. Positive is a cost."""

from .imbalance import Penalties
from .money import MICRO, apportion
from .period import OPERATOR, SUPPLIER, Member, Period, Prices, Settlement, settle_period

__all__ = [
    "MICRO",
    "OPERATOR",
    "SUPPLIER",
    "Member",
    "Penalties",
    "Period",
    "Prices",
    "Settlement",
    "apportion",
    "settle_period",
]
