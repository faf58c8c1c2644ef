"""A small feeder goes to pandapower's sweep, and must come out as it does from `runpp`."""

import numpy as np
import pandapower as pp
import pytest
from pandapower import networks

from gridtick.grid import PowerFlow, load_feeder, sweep
from gridtick.grid.networks import from_network
from gridtick.grid.newton import Newton

pytestmark = pytest.mark.filterwarnings("ignore")


def meshed():
    net = networks.case33bw()
    net.line["in_service"] = True
    return net


def with_a_capacitor():
    net = networks.case33bw()
    pp.create_shunt(net, 17, q_mvar=-0.9)
    return net


def behind_tapped_transformers():
    net = networks.create_cigre_network_mv()
    net.trafo["vn_lv_kv"] *= 1.04
    return net


@pytest.mark.parametrize("make", [networks.case33bw, meshed, with_a_capacitor, behind_tapped_transformers])
def test_the_sweep_alone_gives_what_runpp_gives(make, monkeypatch):
    net = make()
    feeder = from_network(net)
    power_flow = PowerFlow(feeder)
    monkeypatch.setattr(Newton, "solve", lambda *_: pytest.fail("the sweep left this to Newton's method"))
    for share in (1.0, 0.1, -0.5, 1.3):
        net.load["scaling"] = share
        pp.runpp(net, numba=False, tolerance_mva=1e-9, trafo_model="t")
        flow = power_flow.solve(share * np.array(feeder.load_kw), share * np.array(feeder.load_kvar))
        assert flow.head_kw == pytest.approx(net.res_ext_grid.p_mw.sum() * 1000, abs=0.01)
        assert flow.voltage_pu == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-6)


def test_near_collapse_the_answer_is_still_the_high_voltage_one():
    net = networks.case33bw()
    feeder = from_network(net)
    power_flow = PowerFlow(feeder)
    for share in (3.6, 1.0, 3.5):  # The feeder carries no more than 3.62 times its load.
        net.load["scaling"] = share
        pp.runpp(net, numba=False, max_iteration=50)
        flow = power_flow.solve(share * np.array(feeder.load_kw), share * np.array(feeder.load_kvar))
        assert flow.voltage_pu.min() == pytest.approx(net.res_bus.vm_pu.min(), abs=1e-4)


@pytest.mark.parametrize("changed", [lambda one_argument: None, lambda *given, **_: (given[7], True, 1)])
def test_newtons_method_takes_over_if_pandapower_changes_its_sweep(monkeypatch, changed):
    assert sweep.is_as_expected()
    monkeypatch.setattr("pandapower.pf.run_bfswpf._bfswpf", changed)
    sweep.is_as_expected.cache_clear()
    try:
        feeder = load_feeder("case33bw")
        flow = PowerFlow(feeder).solve(np.array(feeder.load_kw), np.array(feeder.load_kvar))
        assert flow.loss_kw == pytest.approx(202.677, abs=0.001)  # Baran and Wu.
    finally:
        sweep.is_as_expected.cache_clear()
