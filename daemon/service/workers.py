"""The processes that keep slow work off the cycle's path: power flows, storing, and settling."""

import asyncio
import contextlib
import gc
import importlib
import multiprocessing
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.connection import Connection
from typing import Any, Self, TypeVar

from ...grid import Feeder
from ...protocols import Site
from ...protocols.logs import configure_logs, log_level

Result = TypeVar("Result")
_held: list[Any] = []  # In a worker process: the object whose methods are called.


class Worker:
    """A process that holds one object. It starts at once and imports `modules`, while its owner gets ready.

    If the process dies, that call fails, and the next one has a new process and a new object.
    """

    def __init__(self, modules: list[str], start_method: str, niceness: int = 5) -> None:
        self._setup = modules, niceness, log_level()
        self._recipe: tuple = ()
        self._caller = ThreadPoolExecutor(1)  # It starts no thread until the first call.
        self._start(start_method)

    def hold(self, make: Callable[..., object], *arguments: Any) -> None:
        """The object is made for the first call."""
        self._recipe = make, *arguments

    def prepare(self) -> None:
        """Have it made now. If that fails, the first call tries again, and raises the error."""
        self._caller.submit(self._exchange, _make, *self._recipe)

    def run(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Before the loop runs: have the process do something, and wait for it."""
        return self._caller.submit(self._exchange, function, *arguments).result()

    async def call(self, method: str, *arguments: Any) -> Any:
        return await asyncio.wrap_future(self._caller.submit(self._call_held, method, *arguments))

    def close(self) -> None:
        """After the call that is under way. A process that holds no object yet has nothing to lose."""
        if not self._is_made:
            self._process.kill()
        self._caller.shutdown(cancel_futures=True)
        with contextlib.suppress(OSError):
            self._pipe.send(None)
        self._process.join()
        self._pipe.close()

    def _start(self, method: str) -> None:
        context: Any = multiprocessing.get_context(method)
        self._is_made = False
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs, *self._setup))
        self._process.start()
        theirs.close()

    def _call_held(self, method: str, *arguments: Any) -> Any:
        if self._pipe.closed:
            self._start("spawn")  # By now there are threads, so a fork would not be safe.
        if not self._is_made:
            self._exchange(_make, *self._recipe)
        return self._exchange(_call, method, *arguments)

    def _exchange(self, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            self._pipe.send((function, arguments))
            failed, result = self._pipe.recv()
        except (EOFError, OSError):
            self._pipe.close()
            self._process.join()
            raise RuntimeError("its worker process died, and is being replaced") from None
        if failed:
            raise result
        self._is_made |= function is _make
        return result


class Workers:
    """With `fork`, on Linux, they start as copies of this process, and so share all that it has imported. That is safe
    only before it has an event loop or a thread of its own."""

    def __init__(self, fork: bool = False) -> None:
        method = "fork" if fork and sys.platform == "linux" and threading.active_count() == 1 else "spawn"
        if method == "fork":
            gc.freeze()  # A collection would write to every shared page, and so copy it.
        self.flows = Worker([], method)
        self.store = Worker(["gridtick.daemon.books.store"], method, niceness=0)  # Trading stops if it falls behind.
        self.books = Worker(["gridtick.daemon.books.books"], method)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for worker in (self.flows, self.store, self.books):
            worker.close()


def open_solver(feeder: Feeder) -> object:
    """For `Worker.hold`."""
    from ..control.flows import FlowSolver

    return FlowSolver(feeder)


def open_books(site: Site, ledger: str) -> object:
    """SQLAlchemy is imported in the worker only."""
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
        threading.Thread(target=_exit_after, args=[parent], daemon=True).start()


def _exit_after(parent: Any) -> None:
    parent.join()
    os._exit(1)


def _serve(pipe: Connection, modules: list[str], niceness: int, level: int) -> None:
    follow_parent()
    configure_logs(level)
    if hasattr(os, "nice"):
        os.nice(niceness)
    gc.disable()  # Libraries make a million objects that last. Collecting among them is a fifth of the start-up.
    for module in modules:
        importlib.import_module(module)
    with contextlib.suppress(EOFError, OSError):
        while request := pipe.recv():
            function, arguments = request
            try:
                answer = pickle.dumps((False, function(*arguments)))
            except Exception as error:
                answer = pickle.dumps((True, _portable(error)))
            pipe.send_bytes(answer)


def _portable(error: Exception) -> Exception:
    """SQLAlchemy's errors carry the statement and its values, and not every error survives the way back."""
    if cause := getattr(error, "orig", None):
        return RuntimeError(str(cause))
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(str(error))


def _make(make: Callable[..., object], *arguments: Any) -> None:
    _held[:] = [make(*arguments)]
    gc.freeze()
    gc.enable()


def _call(method: str, *arguments: Any) -> Any:
    return getattr(_held[0], method)(*arguments)
