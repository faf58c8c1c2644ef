"""Reading users' OpenDSS files: all that the engine would take, and nothing that reaches outside the circuit."""

import re
import shutil
import sys
from pathlib import Path

import pytest

from gridtick.grid.opendss.words import Word, words_of
from gridtick.protocols.fields import Conflict
from gridtick.protocols.site.feeder import FeederSection

pytest.importorskip("opendssdirect")
VILLAGE = Path(__file__).parent / "cases/village"
MASTER = (VILLAGE / "Master.dss").read_text()
NEXT_LINE = MASTER.count("\n") + 1


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    return shutil.copytree(VILLAGE, tmp_path / "my feeder")


@pytest.fixture(scope="module")
def village():
    return FeederSection(network=str(VILLAGE / "Master.dss")).build()


def load(folder, text, encoding="utf-8"):
    (folder / "Master.dss").write_bytes(text.encode(encoding))
    return FeederSection(network=str(folder / "Master.dss")).build()


def solution(feeder):
    return pytest.approx([*feeder.load_kw, *(abs(node.nominal_pu) for node in feeder.nodes)], abs=1e-4)


def test_a_line_is_cut_into_words_as_opendss_cuts_it():
    assert words_of('New "Line.a b", bus1 = x.1 r=(1 2 /)[3|4] f=a/b// why ! not') == [
        Word("", "New"),
        Word("", "Line.a b", True),
        Word("bus1", "x.1"),
        Word("r", "1 2 /", True),
        Word("", "3|4", True),
        Word("f", "a/b"),
    ]


@pytest.mark.parametrize("value", ['a" debugtrace=yes "', "a debugtrace=yes", "a,b", "x=y", "(a", "a!b", "a//b", ""])
def test_a_value_stays_one_word_whatever_it_holds(value):
    assert [word[:2] for word in words_of(f"{Word('bus1', value)} kw=1")] == [("bus1", value), ("kw", "1")]


def test_loading_opens_runs_and_writes_nothing(folder, tmp_path, village):
    asks = """
        Set editor=touch DemandInterval=yes tracecontrol=yes log=yes recorder=yes querylog=yes datapath=new_folder
        DOScmd touch ran
        dos touch ran
        Fileedit Master.dss
        New Loadshape.day npts=2 mult=(file=absent.csv) action=dblsave
        New EnergyMeter.m Line.reg_church action=zonedump
        ~ action=save
        New Monitor.m Line.reg_church
        Load.farm.daily=day
        RegControl.reg1.deb=yes
        BatchEdit RegControl..* debugtrace=yes
        Edit Generator.roof debugtrace=true
        cd Parts
        Solve mode=daily number=24
        Show voltages
        sh currents
        Plot profile
        Export voltages out.csv
        Save circuit dir=saved
        Dump debug
    """
    before = sorted(tmp_path.rglob("*"))
    feeder = load(folder, MASTER + asks)
    assert sorted(tmp_path.rglob("*")) == before
    assert Path.cwd() == tmp_path / "elsewhere"
    assert solution(village) == solution(feeder).expected
    assert all(part in feeder.notices[-1] for part in ("Doscmd", "Show", "Plot", "Export", "Save", "Set mode"))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("Parts/Lines.dss", r".\PARTS\lines.DSS"),
        ("Parts/Lines.dss", r'"C:\Users\Zoë\My feeder\Parts\Lines.dss"'),
        ("Redirect Parts/Lines.dss", "Compile (Parts/Lines)\ncd .."),
        ("Clear", "/* Old:\nNew Load.gone bus1=Green kw=900\n*/\nClearAll"),
        ("New Circuit", "new object = circuit"),
        ("bus1=Farm.3   phases=1 kv=7.2   kw=300", "ph=1, Farm.3, 7.2, (100 3 *)"),
        ("kw=250 kvar=90", "\nmore kw=1\nLoad.green1.kw=250\nkvar=90"),
        ("New Load.green1 bus1=Green.1 ", "var @at=Green\nNew Load.green1 bus1=@at.1"),
        ("Solve", "New Load.green1 kw=250 kvar=90\nSolve"),
        ("CalcVoltageBases\nSolve", "calcv"),
    ],
    ids=range(10),
)
def test_other_ways_to_write_the_same_feeder(folder, village, old, new):
    assert old in MASTER
    feeder = load(folder, MASTER.replace(old, new).replace("\n", "\r\n"), "cp1252")
    assert solution(village) == solution(feeder).expected
    assert feeder.coordinates == village.coordinates


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_with_a_byte_order_mark(folder, village, encoding):
    assert load(folder, MASTER, encoding).load_kw == village.load_kw


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("Redirect Absent.dss", "there is no file 'Absent.dss'"),
        ("Redirect master.dss", "Master.dss redirects to itself"),
        ("Redirect", "a name must follow"),
        ("Nwe Load.x", "'Nwe' is no OpenDSS command"),
        ("New Lode.x", "does not model 'Lode.x'"),
        ("New Load.x bus1=Green kvarr=3", "a load has no property 'kvarr'; did you mean 'kvar'?"),
        ("New Load.x bus1=Green kw=many", "OpenDSS says: "),
        ("New Line.x bus1=Green bus2=x linecode=four", "four"),
        ("Edit Load.absent kw=1", "there is no load.absent"),
        ("Set voltagebasis=[1]", "did you mean 'voltagebases'?"),
        ("Reduce", "does not run 'Reduce'"),
        ("Generator.roof.usermodel=own.so", "loads a program with 'usermodel'"),
        ("Edit Generator.roof userm=own.so", "loads a program with 'usermodel'"),
        ("Edit Generator.roof h=1 1 own.so", "loads a program with 'usermodel'"),
        ("New XYcurve.x npts=2 xarray=(file=x.csv)", "Write the values in the script"),
    ],
    ids=range(15),
)
def test_an_error_names_the_file_the_line_and_the_cause(folder, line, said):
    with pytest.raises(Conflict, match=f"Master.dss, line {NEXT_LINE}: .*{re.escape(said)}"):
        load(folder, MASTER + line)


def test_an_error_in_a_redirected_file_names_that_file(folder):
    with (folder / "Parts/Lines.dss").open("a") as lines:
        lines.write("New Line.x lenght=2\n")
    with pytest.raises(Conflict, match=r"Parts/Lines\.dss, line 5: .* did you mean 'length'"):
        load(folder, MASTER)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("", "defines no circuit"),
        (MASTER.replace("CalcVoltageBases", ""), "has no base voltage"),
        (MASTER.replace("[12.47 0.48]\nCalc", "[12.47]\nCalc"), "bus mill is at 0.4.* kV and has a base of 12.47 kV"),
        ("New Circuit.x\nSet VoltageBases=[115]\ncalcv", "has no line or transformer"),
    ],
    ids=range(4),
)
def test_a_script_that_gives_no_feeder_is_refused(folder, text, said):
    with pytest.raises(Conflict, match=said):
        load(folder, text)


def test_dead_buses_and_absent_coordinates_get_a_notice(folder):
    feeder = load(folder, MASTER.replace("Places.csv", "Absent.csv") + "Open Line.farm 1")
    assert "farm" not in feeder.buses
    assert "1 buses have no supply, and are left out." in feeder.notices
    assert "without the feeder's coordinates" in feeder.notices[0]


def test_a_rating_counts_once_the_script_gives_it(folder):
    feeder = load(folder, MASTER + "Line.lane.normamps=400\nTransformer.reg1.normhkva=1440")
    assert [line.max_a for line in feeder.lines if line.name == "green-12"] == [400]
    assert feeder.lines[0].max_a == pytest.approx(1440 / 7.2)


def test_a_missing_extra_names_the_command_that_installs_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "opendssdirect", None)
    with pytest.raises(Conflict, match=r"-m pip install 'OpenDSSDirect\.py"):
        FeederSection(network=str(VILLAGE / "Master.dss")).build()
