"""One class for each kind of participant. Each says what it reads, what it offers, and how a position becomes its
dispatch. `Participant` is all that the controller knows of them."""

from ....protocols import Site
from .base import Consumer
from .battery import Battery
from .buyer import Buyer
from .pool import Pool
from .tenant import Host, Tenant


def consumers_of(site: Site) -> list[Consumer]:
    """All but the operator, in the order of `site.units`."""
    kinds = [
        (Buyer, site.buyers),
        (Pool, site.pools),
        (Battery, site.batteries),
        (Host, site.colocations),
        (Tenant, site.tenants),
    ]
    described = [(kind, settings) for kind, tables in kinds for settings in tables]
    return [kind(site, unit, settings) for unit, (kind, settings) in enumerate(described)]
