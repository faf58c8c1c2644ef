import math

import numpy as np
import pytest

from gridtick.simulators.agenda import Agenda


class Alarm:
    def __init__(self, number):
        self.number = number
        self.due_s = math.inf

    def act(self, now_s):
        self.due_s = now_s + 1 + self.number if self.number % 2 else math.inf
        return [self.number]


@pytest.mark.parametrize("seed", range(5))
def test_it_finds_what_asking_every_actor_in_order_finds(seed):
    random = np.random.default_rng(seed)
    alarms = [Alarm(number) for number in range(6)]
    agenda = Agenda(alarms)
    for now_s in range(300):
        for alarm in random.choice(alarms, 2):
            before_s = alarm.due_s
            alarm.due_s = now_s + random.choice([0, 1, 2, 7, math.inf])
            if alarm.due_s < before_s:  # One that is put off need not say so.
                agenda.update(alarm)
        assert agenda.next_due_s() == min(alarm.due_s for alarm in alarms)
        due = [alarm.number for alarm in alarms if alarm.due_s <= now_s]
        assert agenda.act(now_s) == due
