"""Ctrl-C, `kill` and a closed terminal all ask for an orderly stop."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


def _stop_signals() -> list[int]:
    if threading.current_thread() is not threading.main_thread():
        return []
    numbers: list[int] = [signal.SIGINT, signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup ignores it.
        numbers.append(signal.SIGHUP)
    return numbers


def on_stop_signal(stop: Callable[[], object]) -> None:
    for number in _stop_signals():
        signal.signal(number, lambda *_: stop())


@contextmanager
def stop_signals_deferred(wind_down: Callable[[], object]) -> Iterator[None]:
    """Within the block, a signal only calls `wind_down`. After it, the signal does what it would have done."""
    received = []

    def note(number: int, _frame: object) -> None:
        received.append(number)
        wind_down()

    handlers = {number: signal.signal(number, note) for number in _stop_signals()}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    if received:
        signal.raise_signal(received[0])
