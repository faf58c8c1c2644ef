import re
import subprocess
import sys

import pytest

from gridtick.cli import main
from gridtick.protocols import InputError, load_site
from rig import ROOT, gridtick, invoke, invoke_json


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs the whole program in this process, in an empty folder. Returns its exit code, output and errors."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["gridtick", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, *capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr("gc.set_threshold", lambda *_: None)
    monkeypatch.setattr("warnings.formatwarning", None)
    return run


def test_init_writes_a_valid_site_and_never_overwrites(tmp_path, command):
    assert command("init")[0] == 0
    facts = invoke_json("check", "site.toml")
    assert (facts["head_kw"], facts["bid_per_mwh"]["dc31"]) == pytest.approx((7051.472, 233))

    path = tmp_path / "site.toml"
    edited = path.read_text().replace("servers = 10000", "servers = 100000")
    path.write_text(edited)
    for arguments, said in ((["init"], "already exists"), (["check", path], "does not converge")):
        code, _, errors = command(*arguments)
        assert code == 2
        assert said in errors
    assert path.read_text() == edited


def test_init_knows_the_rough_site(tmp_path):
    invoke("init", tmp_path / "site.toml", "--example", "field33")
    site = load_site(tmp_path / "site.toml")
    said = invoke("check", tmp_path / "site.toml").stdout
    assert f"{site.batteries[0].id} at bus {site.batteries[0].bus} charges and discharges" in said
    assert "The operator pays up to" in said
    assert "its avoided cost" in said
    assert "Warning" not in said


def test_examples_are_copied_and_never_overwritten(tmp_path):
    (tmp_path / "wind.csv").write_text("mine")
    said = invoke("examples", tmp_path).stdout
    assert "left as they are: wind.csv" in said
    assert (tmp_path / "wind.csv").read_text() == "mine"
    assert (tmp_path / "own_strategy.py").read_text() == (ROOT / "examples/own_strategy.py").read_text()
    with pytest.raises(InputError, match="cannot be written"):
        invoke("examples", tmp_path / "wind.csv")


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["check", "missing.toml"], "missing.toml: cannot be read"),
        (["replay", "--out", "out", "--duration", "soon"], "Write it like 90s"),
        (["replay", "--out", "out", "--wind", "missing.csv"], "missing.csv: cannot be read"),
        (["replay", "--out", ".", "--duration", "1m"], "no demo or replay wrote"),
        (["replay", "--out", "out", "--series", "1ms"], "Write it like 10ms"),
        (["replay", "--out", "out", "--strategy", "mine:greedy"], "as ID=module:name"),
        (["replay", "--out", "out", "--pool", "dc31=absent:model"], "there is no module 'absent'"),
        (["bidder", "ieee33", "dc13", "math:sqrt", "--broker", "mqtt://127.0.0.1:1"], "did you mean 'dc31'"),
        (["bidder", "ieee33", "dc31", "math:sqr", "--broker", "mqtt://127.0.0.1:1"], "did you mean 'sqrt'"),
        (["run", "--broker", "http://127.0.0.1"], "mqtt://HOST:PORT"),
    ],
)
def test_bad_input_exits_2_with_one_message_and_changes_nothing(tmp_path, command, arguments, said):
    (tmp_path / "ledger.sqlite").write_text("a daemon's")
    code, output, errors = command(*arguments)
    assert (code, output) == (2, "")
    assert said in errors
    assert "Traceback" not in errors
    assert [path.read_text() for path in tmp_path.iterdir()] == ["a daemon's"]


@pytest.mark.parametrize("flag", ["--strategy", "--pool"])
def test_a_users_fault_shows_their_own_traceback_and_keeps_the_earlier_run(tmp_path, command, flag):
    (tmp_path / "mine.py").write_text("def faulty(*given):\n    return 1 / 0\n")
    (tmp_path / "out").mkdir()
    (tmp_path / "out/summary.json").write_text("earlier")
    code, _, errors = command("replay", "--duration", "1m", "--out", "out", flag, "dc31=mine.py:faulty")
    assert code == 2
    assert re.findall(r'File "(.*)", line (\d+)', errors) == [("mine.py", "2")]
    assert re.search("error: .*dc31", errors)
    assert re.search("error: .*2025-01-01T00:00:00", errors)
    assert [path.read_text() for path in (tmp_path / "out").iterdir()] == ["earlier"]


def test_the_program_runs_as_a_process_of_its_own():
    done = gridtick("--version")
    assert (done.returncode, done.stdout.split()[0]) == (0, "gridtick")


@pytest.mark.parametrize(
    ("module", "heavy"),
    [
        ("gridtick.cli.app, gridtick.experiments, gridtick.reports", ["numpy", "pandas", "pydantic", "sqlalchemy"]),
        ("gridtick.experiments.page_process", ["pandas"]),
    ],
)
def test_help_and_the_daemon_import_nothing_heavy(module, heavy):
    code = f"import sys, {module}; print([name for name in {heavy} if name in sys.modules])"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"
