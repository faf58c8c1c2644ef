"""The bank of lags and the fit work in batches. Here they are set against sums that are taken one term at a time."""

import math

import numpy as np
import pytest

from gridtick.daemon.control.feedback.lag_bank import LagBank
from gridtick.daemon.control.feedback.response_fit import DELAYS_S, INSTANT_S, ResponseFit
from rig import T0

LAGS_S = np.array([1e-6, 0.3, 2.0, 40.0])


def superposed_kw(commands, ts, lag_s):
    """Each change of command adds a step response of its own."""
    total_kw = before_kw = 0.0
    for commanded_s, kw in commands:
        if commanded_s <= ts:
            total_kw += (kw - before_kw) * (1 - math.exp((commanded_s - ts) / lag_s))
            before_kw = kw
    return total_kw


def test_every_lag_is_right_across_changes_of_the_one_in_use_and_after_old_commands_are_forgotten():
    random = np.random.default_rng(0)
    bank = LagBank(LAGS_S, in_use=2)
    commands = []
    now_s = T0
    for number in range(2000):
        now_s += random.uniform(0.01, 0.2)
        if bank.is_full:
            bank.forget_old()
        commands.append((now_s, random.uniform(-300, 300)))
        bank.command(*commands[-1])
        if number % 97 == 0:
            ts = now_s + random.uniform(-3, 3)
            expected_kw = [superposed_kw(commands, ts, lag_s) for lag_s in LAGS_S]
            in_use = int(random.integers(len(LAGS_S)))
            bank.use(in_use)
            assert bank.output_kw(ts) == pytest.approx(expected_kw[in_use], abs=1e-6)
            outputs_kw = bank.outputs_kw(np.array([ts]), np.array([len(bank.times_s)]))
            assert outputs_kw[0] == pytest.approx(expected_kw, abs=1e-3)
    assert len(bank.times_s) < len(commands)


@pytest.mark.parametrize(("delay_s", "lag"), [(-1, 1), (0, 0), (0.3, 2), (2, 3)])
def test_a_report_that_waits_is_fitted_to_the_commands_that_had_been_given_when_it_came(delay_s, lag):
    random = np.random.default_rng(1)
    bank = LagBank(LAGS_S, in_use=0)
    fit = ResponseFit(bank, len(LAGS_S), noise_kw=0.0)
    commands = []
    report_trend_kw = model_trend_kw = products = squares = 0.0
    share = 1 - math.exp(-0.1 / 5)  # Trends have a time constant of 5 s, and the sums one of 300 s.
    kept = math.exp(-0.1 / 300)
    for number in range(57):
        ts = T0 + number / 10
        commands.append((ts - 0.033, random.uniform(0, 100)))
        bank.command(*commands[-1])
        model_kw = superposed_kw(commands, ts + INSTANT_S - delay_s, LAGS_S[lag])
        report_kw = 0.8 * model_kw + random.normal()
        fit.add(ts, 0.1, report_kw)
        products = kept * products + (report_kw - report_trend_kw) * (model_kw - model_trend_kw)
        squares = kept * squares + (model_kw - model_trend_kw) ** 2
        report_trend_kw += share * (report_kw - report_trend_kw)
        model_trend_kw += share * (model_kw - model_trend_kw)
    gains, explained = fit.results()
    pair = DELAYS_S.tolist().index(delay_s) * len(LAGS_S) + lag
    assert gains[pair] == pytest.approx(products / squares, rel=1e-5)
    assert explained[pair] == pytest.approx(products**2 / squares, rel=1e-5)
