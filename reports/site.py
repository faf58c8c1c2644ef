"""What `gridtick check` says of a site."""

from collections.abc import Iterator
from typing import Any

from ..grid.network import in_short
from ..protocols import Site


def site_lines(site: Site, facts: dict[str, Any]) -> Iterator[str]:
    """`facts` are those of `check_site`."""
    grid = site.grid
    transformers = sum(line.transformer for line in grid.lines)
    yield f"Site '{site.name}' is valid: {site.feeder.title}, {site.market.mode} market."
    yield (
        f"  Buses: {grid.bus_count}, fed at {', '.join(map(str, grid.heads))}. "
        f"Lines: {len(grid.lines) - transformers}. Transformers: {transformers}. "
        f"Load: {sum(grid.load_kw):,.1f} kW. Generation: {sum(grid.generation_kw):,.1f} kW."
    )
    for line in (*grid.notices, *_devices(site), *_participants(site), *_operator(site)):
        yield f"  {line}"
    yield (
        f"With no wind and no market: {facts['head_kw']:,.1f} kW at the head, {facts['loss_kw']:,.1f} kW of losses, "
        f"lowest voltage {facts['lowest_voltage_pu']:.3f} p.u. at bus {facts['at_bus']}."
    )
    if widened := facts["widened_limits"]:
        if site.operator.hold_voltage:
            yield f"Broken without any trade, so the operator buys relief: {in_short(widened)}."
        else:
            yield f"Broken without any trade, so widened; trades will not make them worse: {in_short(widened)}."
    for warning in facts["warnings"]:
        yield f"Warning: {warning}"


def _participants(site: Site) -> Iterator[str]:
    def price(per_mwh: float) -> str:
        return f"{per_mwh:,.2f} {site.currency}/MWh"

    for buyer in site.buyers:
        bid = "its avoided cost" if isinstance(buyer.bid_per_mwh, str) else price(buyer.bid_per_mwh)
        line = f"{buyer.id} at bus {buyer.bus} buys up to {site.load_kw[buyer.id]:,.0f} kW at {bid}"
        if buyer.solar_kw:
            line += f"; it has {buyer.solar_kw:,.0f} kW of panels"
        if buyer.export:
            line += f"; it exports, and curtails at {price(buyer.curtail_per_mwh)}"
        yield line
    for pool in site.pools:
        line = f"{pool.id} at bus {pool.bus} draws {pool.full_kw:,.0f} kW and sells up to {pool.flexible_kw:,.0f} kW"
        if len(pool.shedding_order) == 1:
            yield f"{line} at {price(pool.bid_per_mwh)}"
        else:
            tiers = [f"{t.share * pool.flexible_kw:,.0f} kW at {t.bid_per_mwh:,.2f}" for t in pool.shedding_order]
            yield f"{line}: {', '.join(tiers)} {site.currency}/MWh"
    for battery in site.batteries:
        yield (
            f"{battery.id} at bus {battery.bus} charges and discharges up to {battery.power_kw:,.0f} kW, "
            f"holds {battery.start_kwh:,.0f} of {battery.capacity_kwh:,.0f} kWh, "
            f"and wears at {price(battery.wear_per_mwh)}"
        )
    for host in site.colocations:
        tenants = ", ".join(f"{tenant.id} ({tenant.nominal_kw:,.0f} kW)" for tenant in host.tenants)
        yield f"{host.id} at bus {host.bus} bids a day ahead for {tenants}"
    for own in site.data_centers.sites:
        where = f", as {site.pool_of[own.name].id}," if own.name in site.pool_of else ""
        yield f"{own.name}{where} is in the cluster with a baseline of {own.baseline_kw:,.0f} kW"


def _operator(site: Site) -> Iterator[str]:
    operator = site.operator
    if not operator.trades:
        return
    target = "the target that is sent to it"
    if operator.target:
        target = f"the target in {operator.target.file}"
    elif operator.target_kw is not None:
        target = f"{operator.target_kw:,.0f} kW"
    head = {
        "follow": f"head power at {target}",
        "cap": f"head power under {target}",
        "smooth": f"head power at its {operator.smooth_minutes:g}-minute average",
    }
    aims = [head[operator.head]] if operator.head in head else []
    if operator.max_export_kw is not None:
        aims.append(f"export under {operator.max_export_kw:,.0f} kW")
    if operator.hold_voltage:
        aims.append("voltages and lines within their limits")
    yield f"The operator pays up to {operator.bid_per_mwh:,.2f} {site.currency}/MWh to hold {', and '.join(aims)}"


def _devices(site: Site) -> Iterator[str]:
    for source in site.inputs:
        yield f"{source.feeds} is fed from {', '.join(source.signs)}"
    for node in site.villas:
        yield f"VILLASnode: {len(node.inputs)} signals on {node.in_topic}, {len(node.outputs)} on {node.out_topic}"
    for device in site.modbus:
        yield f"Modbus {device.host}:{device.port}: {len(device.inputs)} read, {len(device.outputs)} written"
