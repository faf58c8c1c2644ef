"""The 10 ms market: what a server pool should bid, the clearing and its nodal prices, and the ramp to the result."""

from .auction import Auction, Clearing, Mode, NodalPrices, SolverFailure
from .pool import ServerPool
from .positions import Positions

__all__ = ["Auction", "Clearing", "Mode", "NodalPrices", "Positions", "ServerPool", "SolverFailure"]
