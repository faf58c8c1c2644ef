"""Who pays what: cooperative games, allocation rules and their axioms, and a period's double-entry lines in whole
micro-units. Positive is a cost."""

from .axioms import check_axioms
from .core import check_core
from .events import Event, Party, event_shapley
from .games import nucleolus, shapley
from .imbalance import Penalties
from .money import MICRO, apportion
from .parties import Member, Operator, Tenant
from .period import OPERATOR, SUPPLIER, Period, Prices, Settlement, settle_period
from .rules import RULES, Rule, RuleError, allocate
from .series import allocate_series
from .tenants import share_bill

__all__ = [
    "MICRO",
    "OPERATOR",
    "RULES",
    "SUPPLIER",
    "Event",
    "Member",
    "Operator",
    "Party",
    "Penalties",
    "Period",
    "Prices",
    "Rule",
    "RuleError",
    "Settlement",
    "Tenant",
    "allocate",
    "allocate_series",
    "apportion",
    "check_axioms",
    "check_core",
    "event_shapley",
    "nucleolus",
    "settle_period",
    "shapley",
    "share_bill",
]
