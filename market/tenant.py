"""The power of a tenant that switches on just enough servers to keep its delay bound."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TenantServers:
    """Each server is an M/GI/1 processor-sharing queue, whose mean delay is 1 / (service rate - arrival rate)."""

    servers: int
    idle_w: float
    busy_w: float
    pue: float
    requests_per_server_s: float
    max_delay_s: float

    @property
    def most_per_server_s(self) -> float:
        """The arrivals that one server can take within the delay bound."""
        return self.requests_per_server_s - 1 / self.max_delay_s

    @property
    def capacity_per_s(self) -> float:
        return self.servers * self.most_per_server_s

    @property
    def kw_per_request_s(self) -> float:
        """Power is proportional to arrivals: the idle power of the servers that they need, and their work."""
        watts = self.idle_w / self.most_per_server_s + (self.busy_w - self.idle_w) / self.requests_per_server_s
        return self.pue * watts / 1000
