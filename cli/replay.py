"""`gridtick replay`."""

from contextlib import closing
from pathlib import Path

from ..daemon.books.ledger import Ledger
from ..experiments.offline import replay
from ..experiments.results import results_in
from ..experiments.scenario import Scenario
from ..reports.summary import show_summary
from ..simulators.head_power import Minute
from .progress import Playing


def run_replay(scenario: Scenario, out: Path, compare: bool, as_json: bool) -> None:
    with results_in(out, scenario.trace.zone) as results, closing(Ledger(results.ledger)) as ledger:
        with Playing(scenario) as playing:

            def on_minute(minute: Minute) -> None:
                results.add_minute(minute)
                playing.show(minute)

            measured = replay(scenario, ledger, on_minute, results.add)
        summary = results.conclude(scenario, measured, replayed=True, compare=compare)
    show_summary(summary, as_json, out)
