"""How well the closed loop holds the rough plant. docs/performance.md has the results.

Usage: python benchmarks/loop.py DATA_FOLDER [NAME]...

All but `live` run in virtual time, so other work on the machine changes no figure.
"""

import itertools
import json
import subprocess
import sys
import tempfile
import tomllib
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gridtick.experiments import Notice, Run, replay, sweep
from gridtick.simulators.broker import usual_broker

ROUGH_FILE = Path(__file__).parent.parent / "examples/rough.toml"
ROUGH = tomllib.loads(ROUGH_FILE.read_text())
SEEDS = (1, 2, 3, 4, 5)
BATTERY = {"id": "battery", "bus": 6, "power_kw": 300, "capacity_kwh": 600, "response_s": 0.1}
LAGS_S = (0, 2, 10)
DELAYS_MS = (0, 300, 1000)
GAINS = (0.5, 1.5)
HEAD_HZ = (1, 10, 100)


def rough(seed: int, duration: str = "30m", step: str | None = None, **changes: Any) -> Run:
    """Each of `changes` replaces one of the site's tables."""
    return replay(ROUGH | changes, duration=duration, step=step, settings={"simulation.seed": seed})


def show(title: str, rows: Any) -> None:
    print(f"\n{title}\n{pd.DataFrame(rows).round(4).to_string(index=False)}", flush=True)


def about_the_target(figures: dict[str, Any]) -> dict[str, float]:
    target = figures["target"]
    row = {"left": target["left"], "rms_kw": target["settled"]["rms_error_kw"]}
    row["std_with_no_market_kw"] = target["settled"]["rms_error_kw"] / target["left"]
    for pool in figures["pools"].values():
        row["travel_kw"] = pool["command_travel_kw"]
    return row


def fixed(_: Path) -> None:
    show("A fixed target, for 30 minutes", [{"seed": seed} | about_the_target(rough(seed).figures) for seed in SEEDS])


def live(_: Path) -> None:
    """The daemon and the field as two processes, on the wall clock."""
    with usual_broker() as (broker, name):
        flags = ["--broker", str(broker), "--speed", "1", "--duration", "10m", "--json"]
        printed = subprocess.check_output([sys.executable, "-m", "gridtick.cli", "demo", ROUGH_FILE, *flags])
    rows = [{"run": name} | about_the_target(json.loads(printed))]
    rows.append({"run": "replay"} | about_the_target(rough(1, "10m").figures))
    show("A fixed target, for 10 minutes", rows)


def real_wind(data: Path) -> None:
    """Each seed takes another half hour of the file, and each turbine reads an hour ahead of the one before."""
    simulation = {key: value for key, value in ROUGH["simulation"].items() if "wind" not in key and key != "turbulence"}
    rows = []
    for seed in SEEDS:
        buyers = [
            buyer | {"wind_offset_days": (number + (seed - 1) / 2) / 24} for number, buyer in enumerate(ROUGH["buyers"])
        ]
        site = ROUGH | {"simulation": simulation | {"seed": seed}, "buyers": buyers}
        run = replay(site, data / "wind/ameriflux-gold-10hz-5h.csv", duration="30m")
        rows.append({"seed": seed} | about_the_target(run.figures))
    show("A fixed target on recorded 10 Hz wind, for 30 minutes", rows)


def regulation(data: Path) -> None:
    """Each seed takes another half hour of the signal, two hours after the last."""
    signal = pd.read_csv(data / "regulation/pjm-regd-2020-07-2s.csv")[["regd"]]
    rows = []
    for seed in SEEDS:
        with tempfile.TemporaryDirectory() as folder:
            signal.iloc[(seed - 1) * 3600 :].to_csv(file := Path(folder, "signal.csv"), index=False)
            target = {"file": str(file), "step_s": 2, "scale": 400, "offset_kw": 5850}
            series = rough(seed, step="100ms", operator={"head": "follow", "target": target}).series
        error_kw = series.head_kw - series.target_kw
        signal_kw = series.target_kw - 5850
        rows.append({"seed": seed, "score": 1 - error_kw.abs().mean() / signal_kw.abs().mean()})
    show("PJM's RegD at 400 kW each way, for 30 minutes", rows)


def voltage(_: Path) -> None:
    """What is needed is the reduction that would have put the lowest voltage just at its limit."""
    tables = {"feeder": {"min_voltage_pu": 0.82}, "simulation": ROUGH["simulation"] | {"voltage": {"noise_pu": 0.0002}}}
    rows = []
    for seed in SEEDS:
        held = rough(seed, "20m", "1s", operator={"hold_voltage": True}, **tables)
        off = rough(seed, "20m", "1s", operator={}, market={"mode": "off"}, **tables).series
        shed_kw = off.dc31_kw - held.series.dc31_kw
        raised_pu = held.series.lowest_voltage_pu - off.lowest_voltage_pu
        needed_kw = (shed_kw * (0.82 - off.lowest_voltage_pu) / raised_pu).dropna()
        figures = held.figures["voltage"]
        gone = 1 - figures["violation_pu_s"] / figures["baseline"]["violation_pu_s"]
        rows.append({"seed": seed, "violation_gone": gone, "beyond_the_need": shed_kw.mean() / needed_kw.mean() - 1})
    show("A limit of 0.82 p.u., held for 20 minutes", rows)


def table(_: Path) -> None:
    frames = []
    for lag_s in LAGS_S:
        settings = {
            "pools.dc31.true_response_s": [lag_s],
            "pools.dc31.response_s": [0.75 * lag_s],
            "simulation.delay_ms": list(DELAYS_MS),
            "pools.dc31.true_gain": list(GAINS),
            "simulation.head.hz": list(HEAD_HZ),
        }
        frames.append(sweep(site=str(ROUGH_FILE), duration="8m", settings=settings))
    rows = ["pools.dc31.true_response_s", "simulation.delay_ms"]
    left = pd.concat(frames).pivot(
        index=rows, columns=["simulation.head.hz", "pools.dc31.true_gain"], values="target_left"
    )
    per_cent = (100 * left.sort_index(axis=1)).round(1)
    print(f"\nLeft, in per cent, over 8 minutes\n{per_cent.to_string()}", flush=True)


def steps(_: Path) -> None:
    """With the wind and the loads frozen, the target falls by 300 kW after 30 s, and is watched for a minute."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "step.csv")).write_text("kw\n6200\n5900\n5900\n")
        for lag_s, delay_ms, gain, hz in itertools.product(LAGS_S, DELAYS_MS, GAINS, HEAD_HZ):
            pool = ROUGH["pools"][0] | {"true_response_s": lag_s, "response_s": 0.75 * lag_s, "true_gain": gain}
            frozen = {"load_wander": 0, "turbulence": 0, "delay_ms": delay_ms, "head": {"hz": hz, "noise_kw": 1}}
            operator = {"head": "follow", "target": {"file": str(file), "step_s": 30}}
            run = rough(1, "90s", "50ms", pools=[pool], operator=operator, simulation=ROUGH["simulation"] | frozen)
            outside = np.flatnonzero(abs(run.series.head_kw.to_numpy()[600:] - 5900) > 15)
            rows.append({"lag_s": lag_s, "delay_ms": delay_ms, "gain": gain, "hz": hz, "settles_s": outside[-1] / 20})
    worst = pd.DataFrame(rows).groupby(["lag_s", "delay_ms"], as_index=False)["settles_s"].agg(["min", "max"])
    show("Seconds until a step is within 5% for good, over the gains and the meter's rates", worst)


def battery(_: Path) -> None:
    rows = []
    for seed in SEEDS:
        mean_kw = rough(seed, pools=[], operator={}).figures["by_time"]["mean_head_kw"]
        run = rough(seed, pools=[], batteries=[BATTERY], operator={"head": "follow", "target_kw": mean_kw})
        rows.append({"seed": seed} | about_the_target(run.figures))
    show("A 300 kW battery alone, holding the head at its mean for 30 minutes", rows)


def smooth_day(_: Path) -> None:
    """The lower voltage limit is one that the feeder keeps, since a widened limit would stop the battery charging."""
    run = rough(1, "24h", batteries=[BATTERY], operator={"head": "smooth"}, feeder={"min_voltage_pu": 0.75})
    stored = {key: run.figures["batteries"]["battery"][key] for key in ("least_kwh", "most_kwh")}
    show("The battery of 600 kWh and the pool, smoothing for a day", [about_the_target(run.figures) | stored])


def cloudy_day(data: Path) -> None:
    sun = {"file": str(data / "solar/epri-solar-1-1s.csv"), "step_s": 1, "header_row": 0}
    site = {
        "name": "cloudy",
        "feeder": {"max_voltage_pu": 1.05},
        "operator": {"max_export_kw": 500, "hold_voltage": True},
        "simulation": {"head": {"hz": 1}, "voltage": {"buses": [8, 18]}, "impedance_scale": 1.1},
        "buyers": [
            {"id": "farm", "bus": 3, "solar_kw": 2600, "export": True, "solar": sun},
            {"id": "roofs", "bus": 18, "solar_kw": 2600, "export": True, "solar": sun},
        ],
        "batteries": [BATTERY | {"bus": 18, "capacity_kwh": 300}],
    }
    run = replay(site, duration="12h", step="1s")
    for name in ("export_limit", "voltage", "exporters", "batteries"):
        print(name, run.figures[name])
    off = replay(site | {"operator": {}, "simulation": {}, "batteries": []}, duration="12h", step="1s").series
    on = run.series
    curtailing = (on.farm_kw + on.roofs_kw - off.farm_kw - off.roofs_kw) > 10
    could_charge = (on.battery_kw < 280) & (on.battery_stored_kwh < 290)
    print(f"Seconds of curtailment: {curtailing.sum()}")
    print(f"Of those, with the battery able to take more: {(curtailing & could_charge).sum()}")


STUDIES = [fixed, live, real_wind, regulation, voltage, table, steps, battery, smooth_day, cloudy_day]

if __name__ == "__main__":
    chosen = {study.__name__: study for study in STUDIES}
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= chosen.keys():
        sys.exit(f"{__doc__}\nThe names are {', '.join(chosen)}.")
    warnings.simplefilter("ignore", Notice)
    for name in sys.argv[2:] or chosen:
        chosen[name](Path(sys.argv[1]))
