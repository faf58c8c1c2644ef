"""The power flow corrects the loads that it only estimates. The truth comes from the field's own solver."""

import json
from dataclasses import replace

import numpy as np
import pytest

from gridtick.daemon import Controller
from gridtick.daemon.control.flows import FlowRequest, FlowSolver
from gridtick.simulators.physics import physics_for


@pytest.fixture(scope="module")
def asked(site):
    """No bus is metered, and the reference differs from the metered state."""
    request = Controller(site, 0.0).flow_request(0.0)
    assert len(request.estimated_meters) == 33
    return replace(request, reference_kw=request.metered_kw - 50 * np.eye(33)[3])


def truth(site, request, factor, **flaws):
    """With the feeder's own loads multiplied by `factor`."""
    own_kw = np.array([site.grid.load_kw])
    return physics_for(site.grid, **flaws).solve(request.metered_kw - own_kw, factor * own_kw, factor * request.kvar)


def measured(request, state, buses=()):
    voltages = [(bus - 1, float(state.voltage_pu[0, bus - 1])) for bus in buses]
    return replace(request, head_kw=float(state.head_kw[0]), voltage_pu=voltages)


def solve(site, request):
    return FlowSolver(site.grid).solve(request)


@pytest.mark.parametrize("factor", [0.4, 0.9, 1.3])
def test_the_head_meter_finds_a_common_factor_for_both_states(site, asked, factor):
    state = truth(site, asked, factor)
    result = solve(site, measured(asked, state))
    assert result.metered.head_kw == pytest.approx(state.head_kw[0], abs=5)
    assert result.metered.voltage_pu == pytest.approx(state.voltage_pu[0], abs=3e-4)
    assert result.metered.head_kw - result.reference.head_kw == pytest.approx(
        50 * result.metered.head_per_kw[3], abs=0.2
    )
    assert result.correction_kw.sum() == pytest.approx((factor - 1) * 3715, abs=5)


def test_voltages_tell_where_the_load_is(site, asked):
    factor = np.ones(33)
    factor[8:18], factor[22:25] = 1.4, 0.7
    state = truth(site, asked, factor)
    errors = [
        abs(solve(site, measured(asked, state, buses)).metered.voltage_pu - state.voltage_pu).max()
        for buses in ((), (6, 18, 22, 25, 33))
    ]
    assert errors[1] < errors[0] / 3


def test_a_wrong_model_does_not_lead_it_astray(site, asked):
    state = truth(site, asked, 1.1, impedance_scale=1.1, load_shares=(0.4, 0.3, 0.3))
    result = solve(site, measured(asked, state, range(2, 34)))
    assert result.metered.head_kw == pytest.approx(state.head_kw[0], abs=20)
    assert abs(result.correction_kw / np.maximum(site.grid.load_kw, 1)).max() < 0.3
    before = solve(site, asked).metered.voltage_pu
    assert abs(result.metered.voltage_pu - state.voltage_pu).max() < abs(before - state.voltage_pu).max() + 0.005


def test_one_small_load_is_not_blamed_for_wrong_losses(site, asked):
    state = truth(site, asked, 1.0, impedance_scale=1.1)
    result = solve(site, replace(measured(asked, state), estimated_meters=[11]))
    assert state.head_kw[0] - solve(site, asked).metered.head_kw > 100
    assert np.flatnonzero(result.correction_kw).tolist() == [10]
    assert 0 < result.correction_kw[10] < 45 / 2


def test_one_absurd_voltage_counts_for_little(site, asked):
    request = replace(measured(asked, truth(site, asked, 1.0)), voltage_pu=[(17, 1.05), (24, 0.5)])
    assert abs(solve(site, request).correction_kw).sum() < 50


@pytest.mark.parametrize("changes", [{}, {"head_kw": 5000.0, "voltage_pu": [(17, 0.9)], "estimated_meters": []}])
def test_nothing_changes_with_no_measurement_or_with_every_bus_metered(site, asked, changes):
    result = solve(site, replace(asked, **changes))
    assert result.correction_kw is None
    assert result.metered.head_kw == pytest.approx(truth(site, asked, 1.0).head_kw[0], abs=1e-3)


@pytest.mark.parametrize("head_kw", [-1e6, 1e6])
def test_a_correction_is_bounded_and_is_cut_to_what_the_feeder_can_carry(site, asked, head_kw):
    heavy = replace(asked, metered_kw=asked.metered_kw + 900 * np.eye(33)[17], head_kw=head_kw)
    correction_kw = solve(site, heavy).correction_kw
    assert 0 < np.sign(head_kw) * correction_kw.sum() < 3715


def test_a_recorded_request_gives_the_same_result(site, asked):
    request = measured(asked, truth(site, asked, 1.2), (18, 33))
    again = FlowRequest.of(json.loads(json.dumps(request.as_dict())))
    assert solve(site, again).metered.head_kw == solve(site, request).metered.head_kw
