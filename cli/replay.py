"""`gridtick replay`."""

from contextlib import closing
from pathlib import Path

from ..daemon.ledger import Ledger
from ..simulators.scope import Minute
from .display import show_summary
from .offline import replay
from .progress import Playing
from .results import results_in
from .scenario import Scenario


def run_replay(scenario: Scenario, out: Path, compare: bool, as_json: bool) -> None:
    with results_in(out, scenario.trace.zone) as results, closing(Ledger(results.ledger)) as ledger:
        with Playing(scenario) as playing:

            def on_minute(minute: Minute) -> None:
                results.add_minute(minute)
                playing.show(minute)

            measured = replay(scenario, ledger, on_minute, results.add)
        summary = results.conclude(scenario, measured, replayed=True, compare=compare)
    show_summary(summary, as_json, out)
