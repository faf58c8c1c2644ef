"""A true load, and a meter with habits that reads it. It shares no code with the books or with the simulators."""

from dataclasses import dataclass

import numpy as np

HEALTHY = ("coarse", "slow", "summed", "import-only", "two registers", "nets", "sparse")
FAULTS = ("stops", "stops and resumes", "stops and catches up", "wrong value", "reset", "rollover", "swap", "outage")


@dataclass
class Run:
    habits: set[str]
    ts: np.ndarray
    p_kw: np.ndarray
    energy_kwh: np.ndarray
    export_kwh: np.ndarray
    right_kwh: float  # The truth where a working register covers the flow, and the power's integral elsewhere.
    gross_kwh: float
    step_kwh: float

    @property
    def exports(self):
        return not self.habits.isdisjoint(("import-only", "two registers", "nets"))

    @property
    def is_healthy(self):
        return self.habits.isdisjoint(FAULTS)


def draw_run(seed, seconds=4 * 3600, faults=True):
    dice = np.random.default_rng(seed)
    habits = {habit for habit in HEALTHY if dice.random() < 0.3}
    habits |= {habit for habit in FAULTS if faults and dice.random() < 0.1}
    if "stops" in habits:
        habits -= {"stops and resumes", "stops and catches up"}
    if "stops and resumes" in habits:
        habits -= {"stops and catches up"}
    if "two registers" in habits:
        habits -= {"import-only", "nets"}
    if "import-only" in habits:
        habits.discard("nets")
    every_s = int(dice.choice([2, 5, 10, 30, 60, 300]))
    ts = np.arange(0, seconds + 1, every_s)
    true_kw = _load(dice, seconds, exports=bool(habits & {"import-only", "two registers", "nets"}))
    p_kw = true_kw[ts] * (1 + dice.uniform(-0.02, 0.02) + 0.005 * dice.standard_normal(len(ts)))

    resolution_kwh = float(dice.choice([0.1, 1, 10])) if "coarse" in habits else 0.001
    refresh_s = int(dice.choice([60, 300, 900])) if "slow" in habits else 1
    shares = dice.dirichlet([8, 8, 8]) if "summed" in habits else [1.0]
    lags_s = dice.integers(refresh_s, size=len(shares))
    step_kwh = resolution_kwh * len(shares) + (abs(true_kw).max() * refresh_s / 3600 if "slow" in habits else 0)

    def register(flow_kw):
        total_kwh = np.append(0, flow_kw.cumsum() / 3600)
        values = np.zeros(len(ts))
        for share, lag_s in zip(shares, lags_s, strict=True):
            refreshed = ((ts + lag_s) // refresh_s * refresh_s - lag_s).clip(min=0)
            exact = dice.uniform(2000, 50_000) + share * total_kwh[refreshed]
            values += np.floor(exact / resolution_kwh) * resolution_kwh
        return values

    def kwh_by_step(sign):
        total_kwh = np.append(0, (sign * true_kw).clip(min=0).cumsum() / 3600)
        return np.diff(total_kwh[ts]), (sign * p_kw[:-1]).clip(min=0) * every_s / 3600

    energy_kwh = register(true_kw if "nets" in habits else true_kw.clip(min=0))
    export_kwh = register((-true_kw).clip(min=0)) if "two registers" in habits else np.full(len(ts), np.nan)
    (true_in, power_in), (true_out, power_out) = kwh_by_step(1), kwh_by_step(-1)

    # Each fault has a tenth of the run to itself, in any order.
    moments = ((dice.permutation(len(FAULTS)) + 1 + dice.uniform(0, 0.2, len(FAULTS))) * len(ts) / 10).astype(int)
    at = dict(zip(FAULTS, moments.tolist(), strict=True))
    length = max(2, int(dice.uniform(0.03, 0.07) * len(ts)))
    works = np.ones(len(ts) - 1, dtype=bool)
    heard = np.ones(len(ts), dtype=bool)
    for fault in sorted(habits.intersection(FAULTS), key=at.get):
        first = at[fault]
        if fault == "stops":
            energy_kwh[first:] = energy_kwh[first]
            works[first:] = False
            break
        _spoil(fault, energy_kwh, first, first + length, dice)
        if fault == "stops and resumes":
            works[first : first + length] = False
        elif fault in ("reset", "rollover", "swap"):
            works[first - 1] = False
        elif fault == "outage" and "import-only" not in habits:
            heard[first + 1 : first + length] = False
    if "sparse" in habits and every_s <= 10:  # The registers come on a topic of their own, once a minute.
        energy_kwh[ts % 60 > 0] = np.nan
        export_kwh[ts % 60 > 0] = np.nan

    inward = np.where(works, true_in, power_in).sum()
    outward = np.where("two registers" in habits or ("nets" in habits and works), true_out, power_out).sum()
    columns = (ts.astype(float), p_kw, energy_kwh.round(6), export_kwh.round(6))
    return Run(habits, *(column[heard] for column in columns), inward - outward, inward + outward, step_kwh)


def _load(dice, seconds, exports):
    """By the second: slow swings, a machine that switches, and perhaps a turbine that outruns it all."""
    t = np.arange(seconds + 1)
    size_kw = dice.choice([8, 40, 150, 600])
    swings = sum(np.sin(2 * np.pi * (t / dice.uniform(1200, 9000) + dice.random())) for _ in range(3))
    machine = (t + dice.integers(3000)) // dice.integers(400, 3000) % 2
    turbine = 2.2 * np.sin(np.pi * t / dice.uniform(3000, 9000)) ** 2 if exports else 0
    return size_kw * (1 + 0.15 * swings + 0.5 * machine - turbine)


def _spoil(fault, values, first, end, dice):
    if fault == "stops and resumes":
        values[end:] -= values[end] - values[first]
        values[first:end] = values[first]
    elif fault == "stops and catches up":
        values[first:end] = values[first]
    elif fault == "wrong value":
        values[first] = dice.choice([0, values[first] + 20, values[first] - 20, values[first] * 10, 4_294_967.295])
    elif fault == "reset":
        values[first:] -= values[first]
    elif fault == "rollover":
        values[:first] += 1_000_000 - np.ceil(values[first - 1] + 1e-9)
        values[first:] -= np.floor(values[first - 1] % 1 + values[first])
    elif fault == "swap":
        values[first:] += dice.choice([3000, 70_000])
