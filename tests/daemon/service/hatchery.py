"""Starts the real service in a moment, again and again, on a clock of the test's choosing.

This process does the slow imports once. For each line on its standard input it forks a daemon, and prints its id. The
daemon sets its clock forward an hour on SIGUSR1, and back again on SIGUSR2.
"""

import json
import multiprocessing
import os
import signal
import sys

import gridtick.daemon.books.books  # noqa: F401
from gridtick.cli.serve import on_stop_signal
from gridtick.daemon.service.service import Service
from gridtick.daemon.service.workers import Workers
from gridtick.protocols import load_site
from gridtick.protocols.clock import Clock
from gridtick.protocols.logs import configure_logs
from gridtick.protocols.mqtt.broker import Broker
from gridtick.protocols.mqtt.link import run_loop


async def serve(site, broker, ledger, workers, clock):
    service = Service(site, Broker.parse(broker), ledger, workers, clock)
    on_stop_signal(service.stop)
    for number, seconds in ((signal.SIGUSR1, 3600), (signal.SIGUSR2, -3600)):
        signal.signal(number, lambda *_, by=seconds: setattr(clock, "start_s", clock.start_s + by))
    await service.run()


if __name__ == "__main__":
    configure_logs()
    site, fork = load_site(sys.argv[1]), multiprocessing.get_context("fork")
    multiprocessing.get_context = lambda _=None: fork
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    print("ready", flush=True)
    for line in sys.stdin:
        if pid := os.fork():
            print(pid, flush=True)
            continue
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        broker, ledger, *clock = json.loads(line)
        with Workers() as workers:
            run_loop(serve(site, broker, ledger, workers, Clock(*clock)))
        os._exit(0)
