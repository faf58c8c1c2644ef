"""The built-in rough site is a fair demo: the loop holds, the limits hold, and nobody loses."""

import pytest

from gridtick.experiments import replay


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_loop_holds_and_nobody_loses(seed):
    settings = {"simulation.seed": seed, "prices.synthetic_seed": seed}
    summary = replay("field33", duration="10m", seed=seed, settings=settings).summary
    assert summary["target"]["left"] < 0.1
    assert summary["voltage"]["seconds_outside"] == 0
    assert min(summary["gain"].values()) > -0.005
    assert summary["gain"]["dc23"] + summary["gain"]["battery19"] > 0
