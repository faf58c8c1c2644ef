"""The two processes that keep slow work off the cycle's path: one for pandapower, one for the books.

A job carries all that it needs, so a worker that dies is simply replaced.
"""

import asyncio
import functools
import importlib
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from typing import TYPE_CHECKING, Any, Self, TypeVar

from ..grid import Feeder
from ..protocols import Site
from ..protocols.messages import Statement
from .flows import FlowRequest, FlowResult, FlowSolver
from .records import Record

if TYPE_CHECKING:
    from .ledger import Ledger

Result = TypeVar("Result")


class Worker:
    """Starts at once and imports `module`, which takes seconds, while its owner gets ready."""

    def __init__(self, module: str) -> None:
        self._module = module
        self._executor = self._start()

    async def call(self, job: Callable[..., Result], *arguments: Any) -> Result:
        try:
            return await asyncio.wrap_future(self._executor.submit(job, *arguments))
        except BrokenExecutor:
            self._executor = self._start()
            raise

    def close(self) -> None:
        self._executor.shutdown(cancel_futures=True)

    def _start(self) -> ProcessPoolExecutor:
        executor = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _prepare, (self._module,))
        executor.submit(os.getpid)
        return executor


class Workers:
    def __init__(self) -> None:
        self.flows = Worker("pandapower")
        self.books = Worker(f"{__package__}.books")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.flows.close()
        self.books.close()


def follow_parent() -> None:
    """In a child process: leave signals to the parent, which stops things in order, and never outlive it."""
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, signal.SIG_IGN)
    if parent := multiprocessing.parent_process():
        threading.Thread(target=lambda: (parent.join(), os._exit(1)), daemon=True).start()


def _prepare(module: str) -> None:
    follow_parent()
    if hasattr(os, "nice"):
        os.nice(5)
    importlib.import_module(module)


_solver = functools.cache(FlowSolver)


def solve_flows(feeder: Feeder, request: FlowRequest) -> FlowResult:
    return _solver(feeder).solve(request)


@functools.cache
def _ledger(location: str) -> "Ledger":
    from .ledger import Ledger

    return Ledger(location)


def post_records(site: Site, location: str, records: list[Record], now_s: float, final: bool) -> list[Statement]:
    from .books import keep_books

    return keep_books(site, _ledger(location), records, now_s, final)
