"""The live page's process: by itself as `gridtick page`, or as a child of `run` and `demo`."""

import asyncio
import contextlib
import multiprocessing
import os
import socket
from collections.abc import Iterator

from ..daemon.service.workers import follow_parent
from ..protocols import InputError, Site, load_site
from ..protocols.logs import configure_logs, log_level
from ..protocols.mqtt.broker import Broker
from ..protocols.mqtt.link import run_loop
from .signals import on_stop_signal


def listen(address: str, flag: str) -> tuple[socket.socket, str]:
    """On `PORT` of 127.0.0.1, or on `HOST:PORT`. Also returns the page's URL."""
    host, _, port = address.rpartition(":")
    if not (port.isdecimal() and int(port) < 2**16):
        raise InputError(f"{flag}: '{address}' is not PORT or HOST:PORT. Port 0 takes a free one")
    host = host or "127.0.0.1"
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host.strip("[]"), int(port)), family=family)
    except OSError as error:
        cause = str(error.strerror).partition(" (")[0]
        raise InputError(f"{flag}: cannot listen on {host}:{port}: {cause}. Choose another, or port 0") from None
    return listener, f"http://{host}:{listener.getsockname()[1]}/"


def run_page(site_file: str | None, broker_url: str, ledger: str | None, address: str) -> None:
    configure_logs()
    broker = Broker.parse(broker_url)
    site = load_site(site_file)
    listener, url = listen(address, "--listen")
    print(url, flush=True)

    async def until_stopped() -> None:
        serving = asyncio.create_task(_serve(site, broker, ledger or f"{site.name}.sqlite", listener))
        loop = asyncio.get_running_loop()
        on_stop_signal(lambda: loop.call_soon_threadsafe(serving.cancel))
        with contextlib.suppress(asyncio.CancelledError):
            await serving

    run_loop(until_stopped())


@contextlib.contextmanager
def page_process(site: Site, broker: Broker, ledger: str, address: str) -> Iterator[str]:
    """Yields its URL. It holds nothing that must be saved, so it is simply killed at the end."""
    listener, url = listen(address, "--page")
    with listener:
        process = multiprocessing.get_context("spawn").Process(
            target=_child, args=(site, broker, ledger, listener, log_level())
        )
        process.start()
    try:
        yield url
    finally:
        process.kill()
        process.join()


def _child(site: Site, broker: Broker, ledger: str, listener: socket.socket, level: int) -> None:
    follow_parent()
    configure_logs(level)
    if hasattr(os, "nice"):
        os.nice(10)
    with contextlib.suppress(InputError):  # The broker refuses the daemon too, which says so.
        run_loop(_serve(site, broker, ledger, listener))


async def _serve(site: Site, broker: Broker, ledger: str, listener: socket.socket) -> None:
    from ..reports.live.server import Server

    await Server(site, broker, ledger).run(listener)
