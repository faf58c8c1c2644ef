"""The processes that keep slow work off the cycle's path: pandapower, storing, and settling."""

import asyncio
import gc
import importlib
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from typing import Any, Self, TypeVar

from ...protocols import Site
from ...protocols.logs import configure_logs, log_level

Result = TypeVar("Result")
_held: list[Any] = []  # In a worker process: the object whose methods are called.


class Worker:
    """A process that holds one object. It starts at once and imports `module`, while its owner gets ready.

    If the process dies, that call fails, and the next one has a new process and a new object.
    """

    def __init__(self, module: str, niceness: int = 5) -> None:
        self._setup = module, niceness, log_level()
        self._recipe: tuple = ()
        self._start()

    def hold(self, make: Callable[..., object], *arguments: Any) -> None:
        self._recipe = make, *arguments

    def run(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Before the loop runs: have the process do something, and wait for it."""
        return self._executor.submit(function, *arguments).result()

    async def call(self, method: str, *arguments: Any) -> Any:
        try:
            if not self._made:
                await asyncio.wrap_future(self._executor.submit(_make, *self._recipe))
                self._made = True
            return await asyncio.wrap_future(self._executor.submit(_call, method, *arguments))
        except BrokenExecutor:
            self._start()
            raise RuntimeError("its worker process died, and is being replaced") from None

    def close(self) -> None:
        self._executor.shutdown(cancel_futures=True)

    def _start(self) -> None:
        self._made = False
        self._executor = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _prepare, self._setup)
        self._executor.submit(os.getpid)


class Workers:
    def __init__(self) -> None:
        self.flows = Worker("pandapower")
        self.store = Worker("gridtick.daemon.books.store", niceness=0)  # Trading stops if this one falls behind.
        self.books = Worker("gridtick.daemon.books.books")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for worker in (self.flows, self.store, self.books):
            worker.close()


def open_books(site: Site, ledger: str) -> object:
    """For `Worker.hold`. SQLAlchemy is imported in the worker only."""
    from ..books.books import Books
    from ..books.ledger import Ledger

    return Books(site, Ledger(ledger), republish=True)


def open_store(site: Site, ledger: str) -> object:
    from ..books.ledger import Ledger
    from ..books.store import Store

    return Store(site, Ledger(ledger))


def follow_parent() -> None:
    """In a child process: leave signals to the parent, which stops things in order, and never outlive it."""
    for stop in (signal.SIGINT, signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGINT)):
        signal.signal(stop, signal.SIG_IGN)
    if parent := multiprocessing.parent_process():
        threading.Thread(target=lambda: (parent.join(), os._exit(1)), daemon=True).start()


def _prepare(module: str, niceness: int, level: int) -> None:
    follow_parent()
    configure_logs(level)
    if hasattr(os, "nice"):
        os.nice(niceness)
    gc.disable()  # Libraries make a million objects that last. Collecting among them is a fifth of the start-up.
    importlib.import_module(module)
    gc.freeze()
    gc.enable()


def _make(make: Callable[..., object], *arguments: Any) -> None:
    _held[:] = [make(*arguments)]


def _call(method: str, *arguments: Any) -> Any:
    try:
        return getattr(_held[0], method)(*arguments)
    except Exception as error:
        # SQLAlchemy's errors carry the statement and its values, and not all of them survive the way back.
        if cause := getattr(error, "orig", None):
            raise RuntimeError(str(cause)) from None
        raise
