"""`gridtick simulate`."""

import math
from dataclasses import asdict

import structlog

from ..experiments.scenario import Scenario
from ..protocols.clock import Clock, rfc3339
from ..protocols.logs import configure_logs
from ..protocols.mqtt.broker import Broker
from ..protocols.mqtt.link import run_loop
from ..reports.summary import show_summary
from ..simulators import Field
from ..simulators.head_power import Minute
from ..simulators.live import LiveField
from ..simulators.lockstep import LockStepField
from .signals import on_stop_signal

log = structlog.get_logger()


def run_field(scenario: Scenario, broker_url: str, duration_s: float | None, lock_step: bool, as_json: bool) -> None:
    """In real time, messages carry the present time, wherever in its file the wind is."""
    configure_logs()
    broker, clock = Broker.parse(broker_url), Clock()
    for notice in scenario.notices:
        log.info(notice)
    start_s = scenario.start_s if lock_step else clock.now()
    field = Field(scenario.site, scenario.trace, start_s, scenario.start_s, _log_minute)
    if lock_step:
        live = LockStepField(field, broker, start_s, scenario.end_s)
    else:
        live = LiveField(field, broker, clock, start_s + (duration_s or math.inf))
    on_stop_signal(live.stop)
    run_loop(live.run())
    end_s = live.now_s if isinstance(live, LockStepField) else clock.now()
    show_summary(scenario.describe() | {"start": rfc3339(start_s), "end": rfc3339(end_s)} | field.summary(), as_json)


def _log_minute(minute: Minute) -> None:
    log.info("minute", **asdict(minute) | {"time": rfc3339(minute.time)})
