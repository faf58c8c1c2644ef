import json
import subprocess
import sys

import pytest

from rig import gridtick


def test_init_writes_a_valid_site_and_never_overwrites(tmp_path):
    assert gridtick("init", cwd=tmp_path).returncode == 0
    facts = json.loads(gridtick("check", "site.toml", "--json", cwd=tmp_path).stdout)
    assert (facts["head_kw"], facts["bid_per_mwh"]["dc31"]) == pytest.approx((7051.472, 233))

    path = tmp_path / "site.toml"
    path.write_text(edited := path.read_text().replace("servers = 10000", "servers = 100000"))
    again, checked = gridtick("init", cwd=tmp_path), gridtick("check", path)
    assert (again.returncode, checked.returncode, path.read_text()) == (2, 2, edited)
    assert "already exists" in again.stderr
    assert "does not converge" in checked.stderr


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["check", "missing.toml"], "missing.toml: cannot be read"),
        (["replay", "--out", "out", "--duration", "soon"], "Write it like 90s"),
        (["replay", "--out", "out", "--wind", "missing.csv"], "missing.csv: cannot be read"),
        (["replay", "--out", ".", "--duration", "1m"], "no demo or replay wrote"),
        (["run", "--broker", "http://127.0.0.1"], "mqtt://HOST:PORT"),
    ],
)
def test_bad_input_exits_2_with_one_message_and_changes_nothing(tmp_path, arguments, said):
    (tmp_path / "ledger.sqlite").write_text("a daemon's")
    done = gridtick(*arguments, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert said in done.stderr
    assert "Traceback" not in done.stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["a daemon's"]


def test_help_imports_nothing_heavy():
    code = (
        "import sys, gridtick.cli.app; print(sorted({'numpy', 'pandas', 'pydantic', 'sqlalchemy'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"
