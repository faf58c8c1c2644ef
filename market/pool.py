"""The power and the economics of a pool of servers that are all switched on."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tier:
    """A share of a pool's busy servers whose work earns alike, and which is one step of the pool's bid."""

    share: float
    revenue_per_request: float
    bid_per_mwh: float


@dataclass(frozen=True)
class ServerPool:
    servers: int
    idle_w: float
    busy_w: float
    pue: float
    requests_per_server_s: float
    revenue_per_request: float
    energy_price_per_mwh: float

    @property
    def kw_per_server(self) -> float:
        """What idling one busy server saves."""
        return (self.busy_w - self.idle_w) / 1000

    def power_kw(self, busy_servers: float) -> float:
        """The pool's draw. Cooling is sized for every server's peak, and does not fall when servers idle."""
        fixed_w = self.idle_w + (self.pue - 1) * self.busy_w
        return self.servers * fixed_w / 1000 + busy_servers * self.kw_per_server

    def break_even_per_mwh(self) -> float:
        """The price at which idling costs nothing: the revenue lost per MWh not drawn, less that MWh's cost."""
        return self._revenue_per_server_h / (self.kw_per_server / 1000) - self.energy_price_per_mwh

    def literal_bid_per_mwh(self) -> float:
        """The published formula: the whole pool's hourly revenue less the energy price.

        It divides by a change in utilisation where a change in power belongs, so it breaks even only for a pool
        that can shed exactly 1 MW.
        """
        return self._revenue_per_server_h * self.servers - self.energy_price_per_mwh

    @property
    def _revenue_per_server_h(self) -> float:
        return self.requests_per_server_s * self.revenue_per_request * 3600
