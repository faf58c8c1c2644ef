"""`gridtick run` and `gridtick broker`."""

import re
import sys
import threading
from contextlib import ExitStack, closing
from pathlib import Path

import structlog

from ..daemon.service.recording import Recorder
from ..daemon.service.service import Service
from ..daemon.service.workers import Workers
from ..experiments.page_process import page_process
from ..experiments.signals import on_stop_signal
from ..protocols import load_site
from ..protocols.clock import Clock
from ..protocols.logs import configure_logs
from ..protocols.mqtt.broker import Broker
from ..protocols.mqtt.link import run_loop
from .options import MarketMode

log = structlog.get_logger()


def run_daemon(
    site_file: str | None,
    market: MarketMode | None,
    broker_url: str,
    ledger: str | None,
    lock_step: bool,
    record: Path | None,
    page: str | None,
) -> None:
    configure_logs()
    broker = Broker.parse(broker_url)
    with ExitStack() as stack:
        workers = None if lock_step else stack.enter_context(Workers(fork=True))
        # A feeder may come from pandapower, which this process then need not import.
        site = (workers.flows.run(load_site, site_file) if workers else load_site(site_file)).with_mode(market)
        ledger = ledger or f"{site.name}.sqlite"
        log.info("site loaded", site=site.name, market=site.market.mode, ledger=re.sub(r"(?<=://).*@|\?.*", "", ledger))
        for notice in site.grid.notices:
            log.warning(notice)
        if page:
            log.info("live page", url=stack.enter_context(page_process(site, broker, ledger, page)))
        recorder = stack.enter_context(closing(Recorder(record)))

        async def serve() -> list[str]:
            if workers:
                daemon = Service(site, broker, ledger, workers, Clock(), recorder=recorder)
            else:
                from ..daemon.books.ledger import Ledger
                from ..daemon.service.lockstep import LockStep

                daemon = LockStep(site, broker, stack.enter_context(closing(Ledger(ledger))), recorder)
            on_stop_signal(daemon.stop)
            await daemon.run()
            if isinstance(daemon, Service):
                log.info("cycle timing", **daemon.timing.summary())
            return daemon.status.reasons

        if any(reason.startswith("ledger") for reason in run_loop(serve())):
            sys.exit(1)  # The last records could not be stored. The log says why.


def run_broker(port: int) -> None:
    from ..simulators.broker import embedded_broker

    stopped = threading.Event()
    on_stop_signal(stopped.set)
    with embedded_broker(port) as broker:
        print(broker, flush=True)
        while not stopped.wait(1):
            pass
