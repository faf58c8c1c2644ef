"""The markets. Every 10 ms: what a server pool should bid, the clearing and its nodal prices, and the ramp to the
result. Every day: tenants' power, joint bids and producers' contracts. In an event: where a cluster's work goes."""

from .auction import Auction, Clearing, Mode, NodalPrices
from .cluster import Cluster, DataCenter, Instruction, Unservable
from .dayahead import best_contract, expected_penalties, joint_bid
from .pool import ServerPool
from .positions import Positions
from .program import SolverFailure
from .shifting import Shift
from .tenant import TenantServers

__all__ = [
    "Auction",
    "Clearing",
    "Cluster",
    "DataCenter",
    "Instruction",
    "Mode",
    "NodalPrices",
    "Positions",
    "ServerPool",
    "Shift",
    "SolverFailure",
    "TenantServers",
    "Unservable",
    "best_contract",
    "expected_penalties",
    "joint_bid",
]
