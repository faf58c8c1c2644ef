"""`gridtick init` and `gridtick check`."""

import shlex
from pathlib import Path

from ..daemon import Controller
from ..daemon.control.flows import FlowResult, FlowSolver
from ..grid.network import in_short
from ..protocols import InputError, Site, load_site
from ..protocols.errors import suggest
from ..protocols.files.schedules import read_prices
from ..protocols.mqtt.mosquitto import mosquitto_files
from ..protocols.site.datafiles import read_contracts, tenant_workload
from ..protocols.site.loading import BUILT_IN
from ..reports.terminal import print_json


def write_site(file: Path, example: str) -> None:
    if example not in BUILT_IN:
        raise InputError(f"--example: there is no built-in site '{example}'; {suggest(example, BUILT_IN)}")
    try:
        with file.open("x", encoding="utf-8") as output:
            output.write(BUILT_IN[example].read_text(encoding="utf-8"))
    except FileExistsError:
        raise InputError(f"{file}: already exists, and was left as it is. Give another name") from None
    except OSError as error:
        raise InputError(f"{file}: cannot be written: {error.strerror}") from None
    print(f"Wrote {file}. Edit it, then run: gridtick check {shlex.quote(str(file))}")


def write_mosquitto(site_file: Path, folder: Path) -> None:
    """The ACL follows the site, so it is written anew. The configuration and the passwords are the user's once made."""
    files = mosquitto_files(load_site(site_file), folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path, text in files.items():
            if path.name == "acl" or not path.exists():
                path.touch(0o600 if path.name == "passwords" else 0o644)
                path.write_text(text, encoding="utf-8")
                print(f"Wrote {path}")
    except OSError as error:
        raise InputError(f"--mosquitto: {folder} cannot be written: {error.strerror}") from None
    print("Next, add the certificates and passwords that mosquitto.conf names.")


def vet(site: Site) -> FlowResult:
    """Read the site's files, and solve its heaviest nominal state: no wind, and every pool at full service."""
    read_prices(site.prices.files, site.currency, site.prices)
    read_contracts(site)
    for tenant in site.tenants:
        if tenant.workload:
            tenant_workload(tenant.workload)
    return FlowSolver(site.grid).solve(Controller(site, 0.0).flow_request(0.0))


def check_site(site_file: str | None, as_json: bool) -> None:
    site = load_site(site_file)
    calm = vet(site)
    flow, widened = calm.metered, calm.network.widened
    lowest_pu, lowest_bus = float(flow.voltage_pu.min()), site.grid.buses[int(flow.voltage_pu.argmin())]
    if as_json:
        facts = {
            "site": site.name,
            "head_kw": round(flow.head_kw, 3),
            "loss_kw": round(flow.loss_kw, 3),
            "lowest_voltage_pu": round(lowest_pu, 6),
            "at_bus": lowest_bus,
            "reference_head_kw": round(calm.reference.head_kw, 3),
            "bid_per_mwh": {member.id: round(member.bid_per_mwh, 6) for member in site.traders},
            "widened_limits": widened,
            "buses": len(site.grid.buses),
            "notices": site.grid.notices,
        }
        print_json(facts)
        return
    print(f"Site '{site.name}' is valid: {site.feeder.title}, {site.market.mode} market.")
    grid, transformers = site.grid, sum(line.transformer for line in site.grid.lines)
    print(
        f"  Buses: {len(grid.buses)}, fed at {', '.join(map(str, grid.heads))}. "
        f"Lines: {len(grid.lines) - transformers}. Transformers: {transformers}. "
        f"Load: {sum(grid.load_kw):,.1f} kW. Generation: {sum(grid.generation_kw):,.1f} kW."
    )
    for line in [*grid.notices, *_devices(site)]:
        print(f"  {line}")
    offers = [f"buys up to {site.load_kw[buyer.id]:,.0f} kW" for buyer in site.buyers]
    offers += [f"draws {pool.full_kw:,.0f} kW and sells up to {pool.flexible_kw:,.0f} kW" for pool in site.pools]
    for member, offer in zip(site.traders, offers, strict=True):
        print(f"  {member.id} at bus {member.bus} {offer} at {member.bid_per_mwh:,.2f} {site.currency}/MWh")
    for host in site.colocations:
        tenants = ", ".join(f"{tenant.id} ({tenant.nominal_kw:,.0f} kW)" for tenant in host.tenants)
        print(f"  {host.id} at bus {host.bus} bids a day ahead for {tenants}")
    for own in site.data_centers.sites:
        where = f", as {site.pool_of[own.name].id}," if own.name in site.pool_of else ""
        print(f"  {own.name}{where} is in the cluster with a baseline of {own.baseline_kw:,.0f} kW")
    print(
        f"With no wind and no market: {flow.head_kw:,.1f} kW at the head, {flow.loss_kw:,.1f} kW of losses, "
        f"lowest voltage {lowest_pu:.3f} p.u. at bus {lowest_bus}."
    )
    if widened:
        print(f"Broken without any trade, so widened; trades will not make them worse: {in_short(widened)}.")


def _devices(site: Site) -> list[str]:
    lines = [f"{source.feeds} is fed from {', '.join(source.signs)}" for source in site.inputs]
    lines += [
        f"VILLASnode: {len(v.inputs)} signals on {v.in_topic}, {len(v.outputs)} on {v.out_topic}" for v in site.villas
    ]
    return lines + [f"Modbus {m.host}:{m.port}: {len(m.inputs)} read, {len(m.outputs)} written" for m in site.modbus]
