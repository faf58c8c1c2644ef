import numpy as np
import pandapower as pp
import pytest
from pandapower import networks

from gridtick.grid import NotConverged, load_feeder
from gridtick.simulators.physics import Physics, physics_for

SHARES = (0.4, 0.3, 0.3)


def test_a_rough_feeder_matches_pandapower_with_the_same_flaws():
    net = networks.case33bw()
    net.line["length_km"] *= 1.1
    net.load[["const_z_p_percent", "const_z_q_percent"]] = 40.0
    net.load[["const_i_p_percent", "const_i_q_percent"]] = 30.0
    pp.create_bus(net, 12.66)  # pandapower mixes the kinds of load at one bus, so the steady one gets its own.
    pp.create_impedance(net, 30, 33, 1e-6, 1e-6, 10)
    pp.create_load(net, 33, p_mw=2.0)
    pp.runpp(net, numba=False, tolerance_mva=1e-7, max_iteration=50)
    feeder = load_feeder("case33bw")
    for make in (Physics, physics_for):
        solved = make(feeder, 1.1, SHARES).solve(2000 * np.eye(33)[[30]], np.array([feeder.load_kw]))
        assert solved.head_kw[0] == pytest.approx(net.res_ext_grid.p_mw.sum() * 1000, abs=0.01)
        assert solved.voltage_pu[0] == pytest.approx(net.res_bus.vm_pu[:33].to_numpy(), abs=1e-6)
        assert solved.drawn_kw.sum() == pytest.approx(net.res_load.p_mw.sum() * 1000, abs=0.01)
        assert solved.drawn_kvar.sum() == pytest.approx(net.res_load.q_mvar.sum() * 1000, abs=0.01)
        assert solved.lowest_pu[0] == pytest.approx(net.res_bus.vm_pu.min(), abs=1e-6)


@pytest.mark.parametrize(
    "network",
    [
        "case33bw",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("example_multivoltage", "cigre_network_lv")),
    ],
)
@pytest.mark.parametrize("dependent", [False, True])
def test_the_quick_solver_agrees_with_power_grid_model_singly_and_in_batches(network, dependent):
    feeder = load_feeder(network)
    quick, general = physics_for(feeder, 1.05, SHARES), Physics(feeder, 1.05, SHARES)
    random = np.random.default_rng(1)
    for rows in (1, 7, 1, 1, 30):
        swing = random.uniform(0.3, 1.1, (2, rows, len(feeder.buses)))
        kw, kvar = swing[0] * feeder.load_kw, swing[1] * feeder.load_kvar
        steady_kw = kw / 2 - feeder.generation_kw
        loads = (steady_kw, kw / 2 if dependent else None, kvar)
        found, expected = quick.solve(*loads), general.solve(*loads)
        assert found.head_kw == pytest.approx(expected.head_kw, abs=1e-3)
        assert found.voltage_pu == pytest.approx(expected.voltage_pu, abs=1e-8)
        assert found.drawn_kw == pytest.approx(expected.drawn_kw, abs=1e-3)


@pytest.mark.filterwarnings("error")
def test_a_load_near_collapse_is_solved_and_one_past_it_is_named():
    feeder = load_feeder("case33bw")
    quick = physics_for(feeder)
    nominal_kw = np.array([feeder.load_kw])
    heavy_kw = nominal_kw + 2400 * np.eye(33)[17]
    assert quick.solve(heavy_kw).head_kw == pytest.approx(Physics(feeder).solve(heavy_kw).head_kw)
    with pytest.raises(NotConverged, match="93,715 kW"):
        quick.solve(nominal_kw + 90_000 * np.eye(33)[17])
    assert quick.solve(nominal_kw).head_kw == pytest.approx(3917.677, abs=0.001)
