"""Small sites and plain slices, so that the books can be tested without a controller."""

from gridtick.daemon.books.audit import audit_period
from gridtick.daemon.books.books import Books
from gridtick.daemon.control.tally import Slice
from gridtick.protocols import Packet, Site
from rig import T0


def small_site(name="a", bus=2, period_minutes=60, buyer=None, **tables):
    """One buyer, who has all of its bus's load."""
    buyers = [{"id": name, "bus": bus, "turbine_radius_m": 30, **(buyer or {})}]
    settings = {"name": "t", "buyers": buyers, "settlement": {"period_minutes": period_minutes}}
    return Site.model_validate(settings | tables)


def minutes(member, first_s, end_s, estimated_kw=100.0, moved_kw=None, trade_cost=0.0, raised_cost=0.0, **kw):
    """A slice a minute. Energies are given in kW, as `traded_kw=60`, and costs are for each minute."""
    amounts = {"traded_kwh": 0.0, "contract_kwh": 0.0} | {f"{name}h": value / 60 for name, value in kw.items()}
    amounts |= {"estimated_kwh": estimated_kw / 60, "moved_kwh": None if moved_kw is None else moved_kw / 60}
    cycles = range(round(T0 + first_s) * 100, round(T0 + end_s) * 100, 6000)
    return [Slice(member, at, at + 6000, trade_cost=trade_cost, raised_cost=raised_cost, **amounts) for at in cycles]


class Run:
    """A daemon's books. `statements` has all that were published, and `bills` the last for each period."""

    def __init__(self, site, ledger):
        self.statements = []
        self._ledger = ledger
        self.restart(site)

    def restart(self, site):
        self._name = site.name
        self._books = Books(site, self._ledger)

    def post(self, records, second, final=False):
        outputs = self._books.post(records, T0 + second, final)
        self.statements += [one.body for one in outputs if isinstance(one, Packet) and one.body.kind == "statement"]
        return self

    def bills(self, account="a"):
        latest = {one.period_start: one for one in self.statements if one.account == account}
        return [latest[start] for start in sorted(latest)]

    def bill(self, account="a"):
        (only,) = self.bills(account)
        return only

    def differences(self):
        with self._ledger.pages(self._name, write=False) as pages:
            return [found for start_s, _ in pages.settled_periods() for found in audit_period(pages, start_s)]
