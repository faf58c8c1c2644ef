"""Values in a site that are valid, and yet are probably not what its author meant."""

from collections.abc import Iterator

from ..protocols import Site
from ..protocols.site.participants import Buyer

_FAR = 200  # A size this many times off its like is nearer to a factor of 1,000 than to a choice.
_PER_KWH = 2.0  # A price per MWh is rarely under this, and a price per kWh is rarely over it.
_SERVER_KW = 5.0  # No server draws under this many watts, and few draw over this many kW.
_HIGH_BID_PER_MWH = 20_000.0  # Above the price cap of the large wholesale markets.
_OVERBID = 3.0


def unit_doubts(site: Site) -> list[str]:
    return [*_prices(site), *_buyers(site), *_servers(site), *_batteries(site), *_operator(site)]


def overbids(buyer: Buyer, avoided_per_mwh: float) -> bool:
    return not isinstance(buyer.bid_per_mwh, str) and buyer.bid_per_mwh > max(_OVERBID * avoided_per_mwh, _PER_KWH)


def bid_doubts(site: Site, avoided_per_mwh: float) -> list[str]:
    """`avoided_per_mwh` is the mean cost of a shortfall beyond the day-ahead price, which is all that cover spares."""
    by_bid: dict[float, list[str]] = {}
    for buyer in site.buyers:
        if overbids(buyer, avoided_per_mwh):
            by_bid.setdefault(float(buyer.bid_per_mwh), []).append(buyer.id)
    return [
        f"{_some(names)}: a bid of {bid:,g} {site.currency}/MWh is far above the {avoided_per_mwh:,.2f} that cover "
        "avoids, which is the shortfall price less the day-ahead price. Such a buyer pays for smoothing, and loses by "
        'trading. To bid what it saves, write bid_per_mwh = "avoided-cost".'
        for bid, names in by_bid.items()
    ]


def _some(names: list[str]) -> str:
    return ", ".join(names[:4]) + (f" and {len(names) - 4:,} more" if len(names) > 4 else "")


def _per_kwh(owner: str, key: str, price: float | str) -> Iterator[str]:
    if not isinstance(price, str) and 0 < abs(price) < _PER_KWH:
        yield f"{owner}: {key} = {price:g} looks like a price per kWh. Per MWh it is {price * 1000:,g}."


def _size(owner: str, key: str, value: float | None, like: float, what: str, unit: str = "kW") -> Iterator[str]:
    """Against another size, `like`, which is usually of the same order."""
    if not value or like <= 0:
        return
    beside = f"{owner}: {key} = {value:,.10g}, beside {what},"
    if abs(value) * _FAR < like:
        yield f"{beside} looks like {unit.replace('k', 'M')}. In {unit} it is {value * 1000:,.10g}."
    elif abs(value) > _FAR * like:
        yield f"{beside} looks like {unit.removeprefix('k')}. In {unit} it is {value / 1000:,.10g}."


def _prices(site: Site) -> Iterator[str]:
    fixed = vars(site.prices.fixed)
    if not site.prices.files and max(map(abs, fixed.values())) < _PER_KWH:
        for key, price in fixed.items():
            yield from _per_kwh("prices", key, price)


def _buyers(site: Site) -> Iterator[str]:
    feeder_kw = sum(site.grid.load_kw)
    for buyer in site.buyers:
        yield from _per_kwh(buyer.id, "bid_per_mwh", buyer.bid_per_mwh)
        yield from _per_kwh(buyer.id, "curtail_per_mwh", buyer.curtail_per_mwh)
        load_kw = site.load_kw[buyer.id]
        wind_kw = buyer.wind_kw(10.0)
        if load_kw > _FAR / 20 * feeder_kw > 0:
            yield from _size(buyer.id, "load_kw", buyer.load_kw, feeder_kw / 20, f"a feeder of {feeder_kw:,.0f} kW")
        elif wind_kw > load_kw * _FAR and buyer.load_kw and buyer.load_kw < 20:
            turbine = f"a turbine of {wind_kw:,.0f} kW at 10 m/s"
            yield from _size(buyer.id, "load_kw", buyer.load_kw, wind_kw, turbine)
        else:
            for key in ("solar_kw", "contract_kw"):
                yield from _size(buyer.id, key, getattr(buyer, key), load_kw, f"a load of {load_kw:,.4g} kW")


def _servers(site: Site) -> Iterator[str]:
    for owner in (*site.pools, *site.tenants):
        if owner.busy_w < _SERVER_KW:
            yield (
                f"{owner.id}: idle_w = {owner.idle_w:g} and busy_w = {owner.busy_w:g} look like kW. "
                f"In watts they are {owner.idle_w * 1000:,g} and {owner.busy_w * 1000:,g}."
            )
    for pool in site.pools:
        yield from _per_kwh(pool.id, "energy_price_per_mwh", pool.energy_price_per_mwh)
        if pool.bid_per_mwh > _HIGH_BID_PER_MWH:
            yield (
                f"{pool.id}: it bids {pool.bid_per_mwh:,.0f} {site.currency}/MWh, which hardly any buyer pays. Check "
                "that idle_w and busy_w are watts a server, and that revenue_per_request is for one request."
            )
        if pool.busy_w >= _SERVER_KW:
            yield from _size(
                pool.id, "contract_kw", pool.contract_kw, pool.full_kw, f"a draw of {pool.full_kw:,.0f} kW"
            )


def _batteries(site: Site) -> Iterator[str]:
    feeder_kw = sum(site.grid.load_kw)
    for battery in site.batteries:
        yield from _per_kwh(battery.id, "wear_per_mwh", battery.wear_per_mwh)
        power = list(
            _size(battery.id, "power_kw", battery.power_kw, feeder_kw / 20, f"a feeder of {feeder_kw:,.0f} kW")
        )
        if battery.power_kw < 2 or battery.power_kw > feeder_kw:  # A household's battery is small beside any feeder.
            yield from power
        beside = f"a power of {battery.power_kw:,g} kW"
        yield from _size(battery.id, "capacity_kwh", battery.capacity_kwh, battery.power_kw, beside, "kWh")


def _operator(site: Site) -> Iterator[str]:
    if site.operator.trades:
        yield from _per_kwh("operator", "bid_per_mwh", site.operator.bid_per_mwh)
        load_kw = sum(site.background_kw) + sum(unit.nominal_kw for unit in site.units)
        yield from _size("operator", "target_kw", site.operator.target_kw, load_kw, f"a load of {load_kw:,.0f} kW")
