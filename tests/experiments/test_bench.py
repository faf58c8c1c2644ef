"""That the benchmarks run and compare like with like. No test looks at a speed."""

import json
import re

import numpy as np
import pytest

from gridtick.experiments.bench.cycles import Market
from gridtick.experiments.bench.peers import optimal_power_flow
from gridtick.experiments.bench.rig import Measured
from gridtick.experiments.bench.run import BENCHMARKS
from rig import gridtick, invoke


@pytest.mark.slow
def test_quick_runs_give_a_row_beside_each_peer():
    done = gridtick("bench", "cycle", "large", "latency", "help", "--quick", "--json")
    assert done.returncode == 0, done.stderr
    rows = json.loads(done.stdout)["rows"]
    assert {row["peer"] for row in rows if row["theirs"]} == {
        "linprog",
        "rundcopp",
        "the cycle",
        "an echo",
        "python -c pass",
    }
    small, large = (row["details"] for row in rows if "limits_binding" in row["details"])
    assert max(small["welfare_differs_by"], large["welfare_differs_by"]) < 1e-9
    assert large["limits_binding"] >= 3


@pytest.mark.slow
def test_pandapowers_optimal_power_flow_solves_the_same_market(site):
    market = Market(site, 4, bought_kw=100, sold_kw=1000)
    welfare = optimal_power_flow(market.program, ac=True)(market.book)
    assert welfare * 1000 == pytest.approx(market.program.linprog(market.book), rel=0.04)


def test_cycles_that_a_long_delay_skips_count_as_late():
    assert Measured(np.array([0.001] * 96 + [0.035])).late_percent == 3


def test_the_help_names_every_benchmark():
    assert set(BENCHMARKS) <= set(re.findall(r"\w+", invoke("bench", "--help").stdout))
