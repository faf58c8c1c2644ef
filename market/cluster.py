"""A cluster of data centers, its retailers' instructions, and what a change in energy is worth to each."""

from dataclasses import dataclass


class Unservable(ValueError):
    """The cluster cannot serve its load as described. The message names the cause."""


@dataclass(frozen=True)
class Instruction:
    """A retailer's gain for each kWh less (b-) and each kWh more (b+) at its site, and how far it lets that go."""

    reduction_profit_per_kwh: float
    increase_profit_per_kwh: float
    max_reduction_kwh: float
    max_increase_kwh: float

    def profit(self, change_kwh: float) -> float:
        return change_kwh * (self.increase_profit_per_kwh if change_kwh > 0 else -self.reduction_profit_per_kwh)


def marginal_profits(retail: float, real_time: float, reward: float = 0.0, fine: float = 0.0) -> tuple[float, float]:
    """(b-, b+), from prices a kWh. A retailer buys the difference in real time and sells it at retail. The system
    operator may reward a reduction and fine an increase."""
    return real_time - retail + reward, retail - real_time - fine


def allowed_changes(
    demand: float, day_ahead: float, permitted_deviation: float, capacity: float
) -> tuple[float, float]:
    """(a-, a+), from a retailer's energies in kWh. A limit that is already passed allows no step further."""
    deviation = demand - day_ahead
    return max(0.0, permitted_deviation + deviation), max(0.0, min(permitted_deviation - deviation, capacity - demand))


@dataclass(frozen=True)
class DataCenter:
    """Draws `fixed_kw`, `kw_per_active` for each server that is on, and `kw_per_busy` more for each that is working.

    `transit_s` goes by front end. Without `baseline_kw`, its baseline is what the cheapest routing gives it.
    """

    name: str
    servers: int
    requests_per_server_s: float
    kw_per_active: float
    kw_per_busy: float
    max_delay_s: float
    transit_s: tuple[float, ...]
    retail_price_per_kwh: float
    baseline_kw: float | None = None
    fixed_kw: float = 0.0

    def power_kw(self, active_servers: float, requests_per_s: float) -> float:
        busy = requests_per_s / self.requests_per_server_s
        return self.fixed_kw + self.kw_per_active * active_servers + self.kw_per_busy * busy


@dataclass(frozen=True)
class Cluster:
    front_end_requests_per_s: tuple[float, ...]
    sites: tuple[DataCenter, ...]
