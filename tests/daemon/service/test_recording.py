import gzip
import json
from pathlib import Path

import pytest

from gridtick.protocols import InputError
from rig import invoke

STORED = Path(__file__).parent / "recordings"
LINES = gzip.decompress((STORED / "format-1.jsonl.gz").read_bytes()).decode().splitlines(keepends=True)


def play(tmp_path, lines):
    (tmp_path / "run.jsonl").write_text("".join(lines))
    return invoke("replay", "--recording", tmp_path / "run.jsonl", "--out", tmp_path / "out", "--json")


@pytest.mark.parametrize("path", sorted(STORED.iterdir()), ids=lambda path: path.name)
def test_a_recording_of_each_format_plays_to_its_own_results(tmp_path, path):
    result = invoke("replay", "--recording", path, "--out", tmp_path, "--json")
    compared = json.loads(result.stdout)["against_recording"]
    assert (result.exit_code, compared["cycles_that_differ"], compared["statements_that_differ"]) == (0, 0, 0)
    assert min(compared["cycles"], compared["statements"]) > 5


def test_another_bid_is_seen_to_give_other_results(tmp_path):
    result = play(tmp_path, [LINES[0].replace("7e-05", "8e-05"), *LINES[1:]])
    compared = json.loads(result.stdout)["against_recording"]
    assert (result.exit_code, compared["cycles_that_differ"] > 0, compared["statements_that_differ"] > 0) == (
        1,
        True,
        True,
    )


def test_a_recording_cut_by_a_crash_plays_as_far_as_it_goes(tmp_path):
    result = play(tmp_path, [*LINES[:200], LINES[200][:9]])
    assert json.loads(result.stdout)["against_recording"]["cycles"] == sum('["step"' in line for line in LINES[:200])


@pytest.mark.parametrize(
    ("lines", "said"),
    [
        (["time,speed\n"], "is not a recording"),
        ([LINES[0].replace('recording":1', 'recording":3')], "from a later gridtick"),
        ([*LINES[:9], "oops\n", *LINES[9:]], "line 10: is damaged"),
        ([*LINES[:9], '["receive",1,"meter","99",{"p_kw":1.0}]\n'], "line 10: is damaged, or of another site"),
    ],
    ids=range(4),
)
def test_what_cannot_be_played_is_named(tmp_path, lines, said):
    with pytest.raises(InputError, match=said):
        play(tmp_path, lines)
