"""A device with a delay, a lag and a gain, stepped here by hand, against what is learnt of it."""

import math

import numpy as np
import pytest

from gridtick.daemon.control.feedback.lead import Lead
from rig import T0


def play(lead, positions_kw, lag_s, delay_s, gain, noise_kw=0.0):
    """Each position holds for 5 s. Returns the commands, the deliveries and what was paid for, by cycle."""
    random, rows, kw = np.random.default_rng(0), [], 0.0
    for number, position_kw in enumerate(np.repeat(positions_kw, 500).tolist()):
        cycle = round(T0 * 100) + number
        lead.follow(cycle, position_kw, 233.0, 0.0, 1000.0, halted=False)
        rows.append((lead.command_kw, kw, lead.paid_kw))
        if number % 10 == 0:
            lead.reported(cycle / 100, kw + noise_kw * random.standard_normal())
        arrived = number - round(delay_s * 100)
        kw += (gain * (rows[arrived][0] if arrived >= 0 else 0.0) - kw) * (1 - math.exp(-0.01 / lag_s))
    return np.array(rows).T


@pytest.mark.parametrize(("lag_s", "delay_s", "gain"), [(2, 0, 0.9), (0.5, 0.3, 1.5), (6, 1, 0.6)])
def test_lag_delay_and_gain_are_learnt_from_noisy_reports(lag_s, delay_s, gain):
    lead = Lead(1.0, ramp_kw=10, lot_kw=0.1)
    commands_kw, delivered_kw, _ = play(lead, [100, 200, 50, 150, 150, 150], lag_s, delay_s, gain, noise_kw=0.5)
    learnt = lead.response
    assert (learnt.lag_s, learnt.gain) == pytest.approx((lag_s, gain), rel=0.12)
    assert learnt.delay_s == pytest.approx(delay_s, abs=0.1)
    assert delivered_kw[-300:] == pytest.approx(150, abs=2)
    assert abs(np.diff(commands_kw)).max() <= 10 + 1e-9


def test_a_led_device_arrives_in_a_fraction_of_its_lag_and_is_paid_for_what_it_delivers():
    commands_kw, delivered_kw, paid_kw = play(Lead(2.0, ramp_kw=10, lot_kw=0.1), [100, 0, 0, 0, 0], 2.0, 0, 1.0)
    assert delivered_kw[100:500] == pytest.approx(100, abs=3)
    assert commands_kw.min() == 0  # It cannot be led back, so it lingers, and is paid for that too.
    assert paid_kw.sum() == pytest.approx(delivered_kw.sum(), rel=0.01)


def test_a_device_that_draws_less_by_itself_is_neither_commanded_nor_paid():
    lead = Lead(2.0, ramp_kw=10, lot_kw=0.1)
    for cycle in range(round(T0 * 100), round(T0 * 100) + 1000, 10):
        lead.reported(cycle / 100, 40.0)
        lead.follow(cycle, 0.0, 233.0, 0.0, 1000.0, halted=False)
        assert (lead.command_kw, lead.paid_kw) == (0, 0)
