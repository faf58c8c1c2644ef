"""Logs go to standard error: readable on a terminal, one JSON object a line otherwise."""

import logging
import sys
import time
import warnings

import structlog


def configure_logs(level: int = logging.INFO) -> None:
    readable = [structlog.dev.ConsoleRenderer(exception_formatter=structlog.dev.plain_traceback)]
    as_json = [structlog.processors.format_exc_info, structlog.processors.JSONRenderer()]
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso"),
            *(readable if sys.stderr.isatty() else as_json),
        ],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=lambda *_: structlog.PrintLogger(sys.stderr),
    )
    warnings.showwarning = lambda message, *_, **__: structlog.get_logger().warning(str(message))
    # The link reports its own faults. aiomqtt's lines would repeat them, outside this format.
    logging.getLogger("mqtt").disabled = True


def log_level() -> int:
    return structlog.get_logger().bind().get_effective_level()


class Throttle:
    """Lets each kind of log line through once in `interval_s`."""

    def __init__(self, interval_s: float = 10.0) -> None:
        self._interval_s = interval_s
        self._next: dict[str, float] = {}

    def allows(self, kind: str) -> bool:
        now = time.monotonic()
        if now < self._next.get(kind, now):
            return False
        self._next[kind] = now + self._interval_s
        return True
