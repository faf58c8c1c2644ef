"""A Mosquitto configuration for a site, in which each user can publish only its own topics."""

import contextlib
import os
import shutil
from pathlib import Path

from ...settlement import OPERATOR
from ..errors import InputError
from ..site.model import Site
from .topics import Topics

DAEMON_USER = "gridtick"
_QUEUE_FOLDER = "queue"

Rights = list[tuple[str, str]]


def permissions(site: Site) -> dict[str, Rights]:
    """Each user's access and topic, under the site's prefix unless it starts with a slash."""
    field = ("meter/+", "wind/+", "solar/+", "pool/+", "battery/+", "tenant/+", "event/+", "head", "clock")
    shared = _reads("status", "grid", "decision")
    users = {
        DAEMON_USER: [("readwrite", "#")],
        "page": _reads("status", "grid", "metrics", "dispatch/+", "head", "pool/+", "battery/+"),
        "prices": _writes("price"),
        "simulator": _writes(*field) + _reads("ack", "dispatch/+", "routing/+"),
        "meter-head": _writes("head"),
    }
    for bus in site.grid.buses:
        users.setdefault(f"meter-{bus}", []).extend(_writes(f"meter/{bus}"))
    if site.operator.trades:
        users[OPERATOR] = _writes("target") + _reads("head", f"dispatch/{OPERATOR}", f"statement/{OPERATOR}") + shared

    heard = [topic for source in site.inputs for topic in source.all_topics]
    heard += [node.in_topic for node in site.villas if node.in_topic]
    from_devices = [f"/{topic}" for topic in heard]
    to_devices = [f"/{node.out_topic}" for node in site.villas if node.out_topic]
    if from_devices or to_devices:
        users["devices"] = _writes(*from_devices) + _reads(*to_devices)
        users[DAEMON_USER] += _reads(*from_devices) + _writes(*to_devices)

    inputs = Topics.of_daemon(site).addresses
    for name in [*(unit.id for unit in site.units), *(own.name for own in site.data_centers.sites)]:
        if name in users or ":" in name:
            raise InputError(f"--mosquitto: the id '{name}' cannot be a user name of its own. Choose another")
        own = [f"{kind}/{name}" for kind, names in inputs.items() if name in names and kind != "meter"]
        told = [f"{kind}/{name}" for kind in ("dispatch", "view", "statement", "routing")]
        users[name] = _writes(*own) + _reads(*told) + shared
    return users


def _reads(*topics: str) -> Rights:
    return [("read", topic) for topic in topics]


def _writes(*topics: str) -> Rights:
    return [("write", topic) for topic in topics]


def mosquitto_files(site: Site, folder: Path) -> dict[Path, str]:
    """The configuration also needs the folder that `make_queue_folder` makes."""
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
max_inflight_messages 200

# What the broker keeps for the daemon while that is away, saved each second.
# The user that Mosquitto runs as must be able to write in this folder.
max_queued_messages 20000
persistence true
persistence_location {folder / _QUEUE_FOLDER}/
autosave_interval 1
"""
    prefix = Topics(site, {}).prefix
    sections = []
    for user, rights in permissions(site).items():
        lines = [f"user {user}"]
        for access, topic in rights:
            lines.append(f"topic {access} {topic[1:] if topic.startswith('/') else prefix + topic}")
        sections.append("\n".join(lines) + "\n")
    return {folder / "mosquitto.conf": config, folder / "acl": "\n".join(sections), folder / "passwords": ""}


def make_queue_folder(folder: Path) -> Path:
    """Started by root, Mosquitto becomes the user `mosquitto`, which then needs a folder of its own. Raises OSError."""
    queue = folder / _QUEUE_FOLDER
    if not queue.exists():
        queue.mkdir(mode=0o700, parents=True)
        if hasattr(os, "geteuid") and os.geteuid() == 0:
            with contextlib.suppress(LookupError):  # Mosquitto is not installed yet.
                shutil.chown(queue, "mosquitto")
    return queue
