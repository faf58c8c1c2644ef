"""Memory and disk over many simulated days of the built-in site, with delayed messages, noise and moving load.

Usage: python benchmarks/soak.py [DAYS]
"""

import resource
import sys
import tempfile
from contextlib import closing
from pathlib import Path

from gridtick.daemon.books.ledger import Ledger
from gridtick.experiments.ledger import verify
from gridtick.experiments.offline import replay
from gridtick.experiments.scenario import Scenario
from gridtick.protocols import load_site
from gridtick.protocols.site.simulation import SimulationSection
from gridtick.simulators import synthetic_wind
from gridtick.simulators.head_power import Minute

START_S = 1_735_689_600.0
DAY_S = 86_400
KEPT_DAYS = 14


def main(days: int) -> bool:
    site = load_site()
    changes = {
        "simulation": SimulationSection(delay_ms=20, meter_noise=0.002, background_swing=0.03),
        "settlement": site.settlement.model_copy(update={"keep_readings_days": KEPT_DAYS}),
    }
    wind = synthetic_wind(START_S, (days + 2) * DAY_S, seed=0)
    with tempfile.TemporaryDirectory() as folder:

        def report(minute: Minute) -> None:
            day, rest = divmod(minute.time + 60 - START_S, DAY_S)
            if not rest:
                peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
                    1e6 if sys.platform == "darwin" else 1e3
                )
                disk_mb = sum(file.stat().st_size for file in Path(folder).iterdir()) / 1e6
                print(f"day {day:3.0f}: peak memory {peak_mb:6.1f} MB, ledger {disk_mb:6.1f} MB", flush=True)

        with closing(Ledger(Path(folder, "ledger.sqlite"))) as ledger:
            replay(Scenario(site.model_copy(update=changes), wind, START_S, START_S + days * DAY_S), ledger, report)
        checked = verify(ledger.location)
        print("\n".join([f"{checked['periods']:,} periods recomputed", *checked["differences"]]))
        return not checked["differences"]


if __name__ == "__main__":
    sys.exit(not main(int(sys.argv[1]) if len(sys.argv) > 1 else 30))
