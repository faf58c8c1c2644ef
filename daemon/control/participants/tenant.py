"""A colocation and its tenants. They take no part in the 10 ms market, but their draw counts in the power flow."""

from typing import Any

from ....protocols import Site
from ....protocols.messages import TenantReading
from ..observing.draws import Device
from .base import Consumer


class Host(Consumer):
    """It has a contract, and draws only through its tenants."""

    def __init__(self, site: Site, unit: int, _: object) -> None:
        super().__init__(site, unit)
        self.draw = Device(unit, 0.0, topic=None, dispatched=False)


class Tenant(Consumer):
    def __init__(self, site: Site, unit: int, _: object) -> None:
        super().__init__(site, unit)
        self.draw = self._meter = Device(unit, site.units[unit].nominal_kw, f"tenant/{self.id}", dispatched=False)

    def receive(self, body: Any, ts: float) -> None:
        if type(body) is TenantReading:
            self.context.observer.report(self._meter, ts, body.p_kw)
