import hashlib
import shlex

import numpy as np
import pandas as pd
import pytest

from browser import PHONE, open_page, rows
from gridtick.experiments import replay
from gridtick.protocols import InputError
from gridtick.reports.charts import over_time
from gridtick.reports.run import MINUTES_A_PART, thinned
from rig import ROOT, invoke, invoke_json

NAME = "</script><script>alert(1)</script><a href='x'>"


@pytest.mark.slow
def test_a_runs_report_opens_with_no_network_and_says_how_to_repeat_it(browser, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    wind = ROOT / "examples/wind.csv"
    summary = invoke_json(
        "replay", "--wind", wind, "--start", "2025-01-01T00:30", "--duration", "20m", "--out", "first"
    )
    page = open_page(browser, (tmp_path / "first/report.html").as_uri(), PHONE, offline=True)
    assert f"removed {1 - summary['residual_fluctuation_time_weighted']:.2%} of the fluctuation" in page.inner_text(
        ".lead"
    )
    assert page.locator(".plot .main-svg .trace").count() == (3 + 2 + 2 + 1) + 2 * (2 + 2) + 2 + 1
    assert rows(page, "Who gains")["wind2"][-1] == f"{summary['gain']['wind2']:.2f}"
    totals = {name: cells[-1] for name, cells in rows(page, "Over 1 period").items()}
    assert totals == {name: f"{round(micro / 1e6, 2) + 0:.2f}" for name, micro in summary["totals_micro"].items()}
    left = [own["residual_fluctuation"] for own in summary["modes"]["by_mode"].values()]
    assert left == pytest.approx([0, 0.43, 1], abs=0.05)
    assert hashlib.sha256(wind.read_bytes()).hexdigest() in page.inner_text("main")
    assert (page.faults, len(page.asked), page.evaluate("document.documentElement.scrollWidth")) == (
        [],
        1,
        PHONE["width"],
    )
    assert invoke_json(*shlex.split(page.inner_text("pre"))[1:]) == summary


@pytest.mark.slow
def test_the_reports_of_settle_bid_and_shift(browser, tmp_path):
    (tmp_path / "farms.csv").write_text((ROOT / "examples/five-farms.csv").read_text().replace("farm1", NAME))
    prices = ["--day-ahead", 0.9, "--shortfall", 1.4, "--surplus", 0.4]
    for command, title, name, cell in [
        (["settle", tmp_path / "farms.csv"], "Imbalance cost over", NAME, "-1,000.00"),
        (["settle", tmp_path / "farms.csv", "--compare"], "Imbalance cost over", "standing alone", "1,000.00"),
        (["bid", ROOT / "examples/three-tenants.csv", *prices], "Expected cost over", "tenant1", "2.70"),
        (["shift", ROOT / "examples/four-retailers.toml"], "The fund pool", "Total", "7,922.97"),
    ]:
        assert invoke(*command, "--report", tmp_path / "r.html").stdout == invoke(*command).stdout
        page = open_page(browser, (tmp_path / "r.html").as_uri(), offline=True)
        assert rows(page, title)[name][0] == cell
        assert page.locator(".bars .point").count() >= 3
        assert (page.faults, page.locator("main a[href], main svg a").count()) == ([], 0)
    with pytest.raises(InputError, match=r"--report: .* is an input"):
        invoke("settle", tmp_path / "farms.csv", "--report", tmp_path / "farms.csv")


def test_a_month_is_drawn_from_few_points_with_every_peak():
    values = np.zeros(44_640)
    values[[777, 30_001]] = 5, -3
    [drawn] = over_time("", "kW", 60 * np.arange(44_640), {"a": values})["data"]
    assert len(drawn["y"]) <= 3002
    assert (
        dict(zip(drawn["y"], drawn["x"], strict=True)).items()
        > {5: "1970-01-01T12:57:00", -3: "1970-01-21T20:01:00"}.items()
    )


def test_a_week_of_minutes_is_thinned_without_losing_any_columns_peak():
    noise = np.random.default_rng(0).standard_normal((MINUTES_A_PART, 2))
    week = pd.DataFrame(noise, columns=["a", "b"]).assign(time=60.0 * np.arange(MINUTES_A_PART))
    kept = thinned(week)
    assert len(kept) < len(week) / 10
    assert kept.agg(["min", "max"]).equals(week.agg(["min", "max"]))


@pytest.mark.slow
def test_in_a_notebook_a_run_shows_as_its_report_and_names_stay_text(browser, tmp_path):
    name = '"><b>x&amp;'
    run = replay(duration="5s", settings={"pools.dc31.id": name, "operator.head": "cap", "operator.target_kw": 6800})
    (tmp_path / "notebook.html").write_text(f"<p>A cell</p>{run._repr_html_()}", encoding="utf-8")
    page = open_page(browser, (tmp_path / "notebook.html").as_uri(), offline=True)
    report = page.frame_locator("iframe")
    assert "over its cap" in report.locator(".lead").inner_text()
    assert report.locator("h3", has_text=f"What {name} was told").count() == 1
    assert (page.faults, page.locator("b").count(), report.locator("main b").count()) == ([], 0, 0)
