"""The markets. Every 10 ms: what a server pool should bid, the clearing and its nodal prices, and the ramp to the
result. Every day: tenants' power, joint bids and producers' contracts."""

from .auction import Auction, Clearing, Mode, NodalPrices, SolverFailure
from .dayahead import best_contract, expected_penalties, joint_bid
from .pool import ServerPool
from .positions import Positions
from .tenant import TenantServers

__all__ = [
    "Auction",
    "Clearing",
    "Mode",
    "NodalPrices",
    "Positions",
    "ServerPool",
    "SolverFailure",
    "TenantServers",
    "best_contract",
    "expected_penalties",
    "joint_bid",
]
