import numpy as np

from gridtick.daemon.control.holdings import Holdings
from gridtick.daemon.control.turns import AtOnce, Queue


def test_loops_and_arrays_choose_alike_where_a_cycle_can_tell_everyone():
    """The changes range from a solver's noise, through a millionth, to whole kW."""
    random = np.random.default_rng(0)
    holdings = Holdings(6)
    at_once = AtOnce(holdings)
    queue = Queue(holdings, most=6, ramp_kw=10.0)
    counts = set()
    for cycle in range(1000):
        sizes = random.choice([0, 1e-9, 1e-6, 5], (3, 6), p=[0.7, 0.1, 0.15, 0.05])
        holdings.table += sizes * random.normal(size=(3, 6))
        is_heartbeat = cycle % 50 == 0
        chosen = at_once.choose(cycle, is_heartbeat)
        assert chosen == queue.choose(cycle, is_heartbeat)
        counts.add(len(chosen))
    assert counts == set(range(7))
