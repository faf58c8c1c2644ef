"""How late the service's cycles are: beside a bare timer, and with pages open."""

import asyncio
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from multiprocessing.connection import Connection

import numpy as np

from ...protocols import Site, load_site
from ...protocols.clock import Clock
from ...protocols.mqtt.broker import Broker
from ...simulators.broker import usual_broker
from ..page_process import page_process
from .rig import Child, Measured, answer, bare_timer, child, daemon, gusts
from .rows import Row, Setting

_HOUR_S = 1_735_693_200
_PAGES = 10


async def _field(pipe: Connection, site: Site, broker: Broker, clock: Clock) -> None:
    """With a new wind sample at every turbine in every cycle."""
    from ...protocols.files.trace import Trace
    from ...simulators import Field
    from ...simulators.live import LiveField

    steps = np.arange(60_000)
    trace = Trace(clock.now() + steps / 100, 3 + np.sin(steps / 70) + np.sin(steps / 1100), "gusts")
    await asyncio.gather(LiveField(Field(site, trace, clock.now()), broker, clock).run(), answer(pipe, lambda: None))


def lateness(setting: Setting) -> Iterator[Row]:
    """The clock runs at real speed, and is set so that a period ends and is settled meanwhile."""
    seconds = setting.size(300, 3)
    site = load_site()
    clock = Clock(_HOUR_S - 60, released_at=round(time.time()))
    with (
        usual_broker() as (broker, _),
        child(daemon, site, broker, str(setting.folder / "ledger.sqlite"), clock) as service,
        child(_field, site, broker, clock),
        child(bare_timer) as timer,
    ):
        service.ask()
        timer.ask()
        time.sleep(seconds)
        ours = service.ask()
        theirs = timer.ask()
    first, *_, last = (float(np.median(part)) * 1000 for part in np.array_split(ours.lateness_s, 5))
    details = {
        "median_ms": ours.ms(50),
        "p99_ms": ours.ms(99),
        "timer_median_ms": theirs.ms(50),
        "timer_p99_ms": theirs.ms(99),
    }
    details |= {"ticks": len(ours.lateness_s), "timer_ticks": len(theirs.lateness_s), "drift_ms": last - first}
    details |= {"messages": ours.messages, "power_flows": ours.flows, "statements": ours.statements}
    met = ours.late_percent <= theirs.late_percent + 0.1 and abs(last - first) < 0.5
    target = "0.1 point more, no drift"
    yield Row(
        "Cycles over 10 ms late", ours.late_percent, "a bare timer", theirs.late_percent, "%", target, met, details
    )


async def _ask_as_pages_do(pipe: Connection, url: str) -> None:
    from aiohttp import ClientSession

    async def page() -> None:
        async with ClientSession(url, raise_for_status=True) as browser:
            for path in ("", "style.css", "plotly.js", "blocks.js", "live.js"):
                await (await browser.get(path)).read()
            while await (await browser.get("view.json")).json():
                await asyncio.sleep(0.5)

    await asyncio.gather(answer(pipe, lambda: None), *(page() for _ in range(_PAGES)))


@contextmanager
def _clients(url: str) -> Iterator[None]:
    with child(_ask_as_pages_do, url) as pages:
        yield
        pages.ask()  # It fails if one of them has.


def open_pages(setting: Setting, opened: Callable[[str], AbstractContextManager] = _clients) -> Iterator[Row]:
    """Stretches with and without pages take turns."""
    site = load_site()
    ledger = str(setting.folder / "ledger.sqlite")
    stretches: dict[bool, list[np.ndarray]] = {False: [], True: []}
    with (
        usual_broker() as (broker, _),
        page_process(site, broker, ledger, "0") as url,
        child(daemon, site, broker, ledger, Clock()) as service,
        child(gusts, broker, "gridtick/ieee33/wind/wind2"),
    ):
        for is_open in [False, True] * setting.size(4, 1):
            with opened(url) if is_open else nullcontext():
                stretches[is_open].append(_stretch(service, setting.size(15, 2)))
    closed, open_ = (Measured(np.concatenate(parts)) for parts in stretches.values())
    details = {"median_ms": open_.ms(50), "without_median_ms": closed.ms(50)}
    details |= {"late_percent": open_.late_percent, "without_late_percent": closed.late_percent}
    met = open_.late_percent <= closed.late_percent + 0.1 and open_.ms(99) <= closed.ms(99) + 1
    yield Row(
        f"Lateness p99, {_PAGES} pages open",
        open_.ms(99),
        "none open",
        closed.ms(99),
        "ms",
        "1 ms and 0.1 point more",
        met,
        details,
    )


def _stretch(service: Child, seconds: float) -> np.ndarray:
    service.ask()
    time.sleep(seconds)
    return service.ask().lateness_s
