"""A Mosquitto configuration for a site, in which each user can publish only its own topics."""

from pathlib import Path

from ..errors import InputError
from ..site.model import Site
from .topics import Topics

DAEMON_USER = "gridtick"


def permissions(site: Site) -> dict[str, list[tuple[str, str]]]:
    """Each user's access and topic, under the site's prefix unless it starts with a slash."""
    inputs, outputs = Topics.of_daemon(site).addresses, ("dispatch", "statement", "routing")
    ids = [*(unit.id for unit in site.units), *(own.name for own in site.data_centers.sites)]
    meters = {f"meter-{bus}": [("write", f"meter/{bus}")] for bus in site.grid.buses}
    shared = [("read", topic) for topic in ("status", "grid", "decision")]
    users = {
        DAEMON_USER: [("readwrite", "#")],
        "page": [("read", topic) for topic in ("status", "grid", "metrics", "dispatch/+")],
        "prices": [("write", "price")],
        "simulator": [("write", f"{kind}/+") for kind in ("meter", "wind", "pool", "tenant", "event")]
        + [("write", "clock"), ("read", "ack"), ("read", "dispatch/+"), ("read", "routing/+")],
        **meters,
    }
    for topic in [
        *(t for source in site.inputs for t in source.signs),
        *(v.in_topic for v in site.villas if v.in_topic),
    ]:
        users.setdefault("devices", []).append(("write", f"/{topic}"))
        users[DAEMON_USER].append(("read", f"/{topic}"))
    for topic in filter(None, (node.out_topic for node in site.villas)):
        users.setdefault("devices", []).append(("read", f"/{topic}"))
        users[DAEMON_USER].append(("write", f"/{topic}"))
    for name in ids:
        if name in users or ":" in name:
            raise InputError(f"--mosquitto: the id '{name}' cannot be a user name of its own. Choose another")
        own = [("write", f"{kind}/{name}") for kind, names in inputs.items() if name in names and kind != "meter"]
        users[name] = own + [("read", f"{kind}/{name}") for kind in outputs] + shared
    return users


def mosquitto_files(site: Site, folder: Path) -> dict[Path, str]:
    folder = folder.absolute()
    config = f"""# Mosquitto for the gridtick site {site.name}. Put the certificates here.
# Add each user that acl names:
#     mosquitto_passwd {folder / "passwords"} {DAEMON_USER}

# To take other machines, give this machine's address in place of 127.0.0.1.
listener 8883 127.0.0.1
cafile {folder / "ca.crt"}
certfile {folder / "server.crt"}
keyfile {folder / "server.key"}
# With this, every client also needs a certificate that ca.crt has signed.
#require_certificate true

allow_anonymous false
password_file {folder / "passwords"}
acl_file {folder / "acl"}

set_tcp_nodelay true
max_packet_size 1048576
# What the broker keeps for the daemon while that is away.
max_queued_messages 2000
persistence true
persistence_location {folder}/
"""

    def whole(topic: str) -> str:
        return topic[1:] if topic.startswith("/") else f"gridtick/{site.name}/{topic}"

    acl = "\n".join(
        f"user {user}\n" + "".join(f"topic {access} {whole(topic)}\n" for access, topic in rights)
        for user, rights in permissions(site).items()
    )
    return {folder / "mosquitto.conf": config, folder / "acl": acl, folder / "passwords": ""}
