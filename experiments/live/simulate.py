"""The simulated field on a broker, for a daemon that runs by itself."""

import math
from dataclasses import asdict
from typing import Any

import structlog

from ...protocols.clock import Clock, rfc3339
from ...protocols.mqtt.broker import Broker
from ...protocols.mqtt.link import run_loop
from ...simulators.head_power import Minute
from ...simulators.live import LiveField
from ...simulators.lockstep import LockStepField
from ..scenario import Scenario
from ..signals import on_stop_signal

log = structlog.get_logger()


def run_field(scenario: Scenario, broker: Broker, duration_s: float | None, lock_step: bool) -> dict[str, Any]:
    """Returns the field's summary. In real time, messages carry the present time, wherever in its file the wind is."""
    clock = Clock()
    for notice in scenario.notices:
        log.info(notice)
    start_s = scenario.start_s if lock_step else clock.now()
    field = scenario.make_field(_log_minute, clock_start_s=start_s)
    if lock_step:
        live = LockStepField(field, broker, start_s, scenario.end_s)
    else:
        live = LiveField(field, broker, clock, start_s + (duration_s or math.inf))
    on_stop_signal(live.stop)
    run_loop(live.run())
    end_s = live.now_s if isinstance(live, LockStepField) else clock.now()
    return scenario.describe() | {"start": rfc3339(start_s), "end": rfc3339(end_s)} | field.summary()


def _log_minute(minute: Minute) -> None:
    log.info("minute", **asdict(minute) | {"time": rfc3339(minute.time)})
