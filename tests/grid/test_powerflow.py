import subprocess
import sys
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from gridtick.grid import NotConverged, PowerFlow, linearise, load_feeder, rotor_power_kw
from gridtick.grid.networks import from_network
from gridtick.simulators.physics import Physics


@pytest.fixture(scope="module")
def solve(site):
    power_flow = PowerFlow(site.grid)
    return lambda kw: power_flow.solve(kw, np.array(site.grid.load_kvar))


def loads(site, extra_kw):
    kw = np.array(site.grid.load_kw)
    for bus, extra in extra_kw.items():
        kw[int(bus) - 1] += extra
    return kw


@pytest.mark.parametrize("path", sorted(Path(__file__).parent.glob("cases/*.toml")), ids=lambda path: path.stem)
def test_both_solvers_match_the_reference_case(path, site, solve):
    case = tomllib.loads(path.read_text())
    kw = loads(site, case.get("extra_kw", {}))
    flow = solve(kw)
    (field_kw,), (field_pu,) = Physics(site.grid).solve(kw[None])
    for head, loss, voltage in (
        (flow.head_kw, flow.loss_kw, flow.voltage_pu),
        (field_kw, field_kw - kw.sum(), field_pu),
    ):
        found = {"head_kw": head, "loss_kw": loss, "lowest_voltage_pu": voltage.min(), "at_bus": voltage.argmin() + 1}
        assert {key: found[key] for key in case["expected"]} == pytest.approx(case["expected"], rel=case["tolerance"])
    assert field_kw == pytest.approx(flow.head_kw, abs=1e-3)
    for bus, factor in case.get("head_kw_per_kw_at_bus", {}).items():
        assert flow.head_per_kw[int(bus) - 1] == pytest.approx(factor, rel=case["tolerance"])


@pytest.mark.parametrize("bus", [1, 2, 18, 25, 31])
def test_sensitivities_match_central_differences(bus, site, solve):
    kw = loads(site, {31: 2400})
    step = np.eye(33)[bus - 1]
    flow, up, down = solve(kw), solve(kw + step), solve(kw - step)
    assert flow.head_per_kw[bus - 1] == pytest.approx((up.head_kw - down.head_kw) / 2, rel=1e-4)
    assert flow.voltage_per_kw[:, bus - 1] == pytest.approx((up.voltage_pu - down.voltage_pu) / 2, rel=1e-3, abs=1e-10)
    assert flow.current_per_kw[:, bus - 1] == pytest.approx((up.current_a - down.current_a) / 2, rel=1e-3, abs=1e-6)


def test_head_current_is_apparent_power_over_root_three_times_voltage(site, solve):
    flow = solve(loads(site, {}))
    assert flow.current_a[0] == pytest.approx(complex(flow.head_kw, flow.head_kvar) / (3**0.5 * 12.66))


def test_an_impossible_load_is_named_and_the_next_solve_is_unharmed(site, solve):
    with pytest.raises(NotConverged, match="93,715 kW"):
        solve(loads(site, {18: 90_000}))
    assert solve(loads(site, {})).head_kw == pytest.approx(3917.677, abs=0.01)


def test_limits_are_widened_to_the_reference_and_not_to_the_present(site, solve):
    reference = solve(loads(site, {2: -100, 4: -120, 6: -60, 31: 2400}))
    network = linearise(site.grid, solve(loads(site, {})), reference)
    assert len(network.widened) == 19
    assert {name for name, room in zip(network.names, network.room, strict=True) if room == 0} == set(network.widened)


def test_rotor_power_follows_the_cube_law():
    # 0.5 x 1.225 x 3117.25 m2 x 0.4 x 125 m3/s3
    assert rotor_power_kw(5, 31.5, 0.4, 1.225) == pytest.approx(95.466, abs=0.001)


def test_the_feeder_that_ships_with_gridtick_is_pandapowers():
    from pandapower.networks import case33bw

    ours, theirs = load_feeder("case33bw"), from_network(case33bw())
    assert replace(ours, nodes=(), lines=()) == replace(theirs, nodes=(), lines=())
    for part, other in zip(ours.nodes + ours.lines, theirs.nodes + theirs.lines, strict=True):
        assert vars(part) == pytest.approx(vars(other), rel=1e-5)
    assert [line.series_pu for line in ours.lines] == pytest.approx(
        [line.series_pu for line in theirs.lines], rel=1e-12
    )


USERS_SCRIPT = """
import sys, warnings
from gridtick.grid.newton import solver_notice
assert solver_notice() is None and "pandapower.plotting" not in sys.modules
warnings.simplefilter("error", UserWarning)
import pandapower
net = pandapower.networks.case33bw()
pandapower.runpp(net, numba=False)
print(net.res_bus.vm_pu.min(), pandapower.auxiliary.__name__)
"""


@pytest.mark.slow
def test_a_user_gets_all_of_pandapower_after_gridtick_has_taken_only_its_solver():
    lowest_pu, module = subprocess.check_output([sys.executable, "-c", USERS_SCRIPT], text=True).split()
    assert (float(lowest_pu), module) == (pytest.approx(0.9131, abs=1e-4), "pandapower.auxiliary")
