"""The demo: a broker, the field, the daemon and the live page together."""

import signal
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from ...protocols.mqtt.broker import Broker
from ...reports.progress import Playing
from ...simulators.broker import embedded_broker
from ..page_process import page_process
from ..runs.folder import draft_for
from ..runs.results import Results
from ..runs.run import Run, write_report
from ..scenario import Scenario
from ..signals import on_stop_signal
from .real_time import play_in_real_time
from .sped_up import play_sped_up

_PAGE_WAIT_S = 15.0
_LAST_LOOK_S = 1.2  # For an open page to fetch the last statements.


def run_demo(
    scenario: Scenario, speed: float, broker_url: str | None, out: Path | None, record: Path | None, page: str
) -> tuple[dict[str, Any], Path]:
    """Returns the summary, and the folder of the run's files."""
    on_stop_signal(_interrupt)
    zone = scenario.trace.zone
    with _kept_if_used(out) as folder, draft_for(folder) as draft:
        with ExitStack() as stack:
            results = stack.enter_context(closing(Results(scenario.site, zone, draft)))
            broker = Broker.parse(broker_url) if broker_url else stack.enter_context(embedded_broker())
            url = stack.enter_context(page_process(scenario.site, broker, str(results.ledger), page))
            print(f"Live page: {url}", file=sys.stderr, flush=True)
            _wait_for_page(url)
            how = f"at {speed:g} times real speed, on {broker}"
            playing = stack.enter_context(Playing(scenario.describe(), scenario.start_s, scenario.end_s, zone, how))
            play = play_sped_up if speed > 1 else play_in_real_time
            measured, close_ups = play(scenario, speed, broker, results, playing, record)
            time.sleep(_LAST_LOOK_S)
        run = Run(results, measured, scenario.provenance, scenario, close_ups)
        write_report(run, draft)
    return run.summary, folder


def _wait_for_page(url: str) -> None:
    """Or it would miss the first minutes of a run that is sped up. A page that fails does not stop the demo."""
    with suppress(OSError, HTTPException), closing(HTTPConnection(urlsplit(url).netloc, timeout=_PAGE_WAIT_S)) as page:
        page.request("GET", "/healthz")
        page.getresponse()


@contextmanager
def _kept_if_used(out: Path | None) -> Iterator[Path]:
    folder = out or Path(tempfile.mkdtemp(prefix="gridtick-demo-"))
    try:
        yield folder
    finally:
        if not out and not any(folder.iterdir()):
            folder.rmdir()


def _interrupt() -> None:
    on_stop_signal(lambda: None)  # A second Ctrl-C must not cut the clean-up short.
    print("\nStopping the field, the daemon and the broker.", file=sys.stderr)
    sys.exit(128 + signal.SIGINT)
