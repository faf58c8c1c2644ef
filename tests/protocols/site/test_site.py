import re

import pytest

from gridtick.protocols import InputError, load_site
from gridtick.protocols.site.loading import BUILT_IN

TEXT = BUILT_IN["ieee33"].read_text()


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        (
            "turbine_radius_m = 17.5",
            "turbine_raduis_m = 17.5",
            "buyers[2].turbine_raduis_m: unknown key; did you mean 'turbine_radius_m'?",
        ),
        ("[market]", "[markets]", "markets: unknown key; did you mean 'market'?"),
        ("bus = 31", "bus = 34", "pools[1].bus: there is no bus 34; case33bw has buses 1 to 33"),
        ("bus = 6", "bus = 0", "buyers[3].bus: there is no bus 0"),
        ("bus = 6", "bus = 1", "buyers[3].bus: the feeder has no load at bus 1. Give load_kw"),
        ("pue = 1.2", "pue = 0.8", "pools[1].pue: must be greater than or equal to 1, not 0.8"),
        ("pue = 1.2", "pue = nan", "pools[1].pue: must be a finite number"),
        ("pue = 1.2", 'pue = "1.2"', "Write it without quotes"),
        ("pue = 1.2", "pue = 1,2", "a point as the decimal mark"),
        ("busy_w = 200", "busy_w = 90", "pools[1].busy_w: must be above idle_w (100)"),
        ("revenue_per_request = 0.00007", "revenue_per_request = 1e-9", "gives a bid of -19.00 per MWh"),
        ('id = "dc31"', 'id = "wind2"', "pools[1].id: 'wind2' is another account's name"),
        ('id = "dc31"', 'id = "dc/31"', "becomes part of a topic"),
        ('mode = "loss-aware"', 'mode = "lossy"', "market.mode: must be 'loss-aware', 'one-to-one' or 'off'"),
        ("[[pools]]", "[pools]", "Write [[pools]], with double brackets"),
    ],
)
def test_a_fault_is_named_once_with_its_line_and_cure(tmp_path, old, new, said):
    path = tmp_path / "site.toml"
    path.write_text(TEXT.replace(old, new, 1))
    with pytest.raises(InputError, match=re.escape(said)) as error:
        load_site(path)
    line = TEXT[: TEXT.index(old)].count("\n") + 1
    assert re.search(rf"line {line}\b", str(error.value))
    assert str(error.value).count("site.toml") == 1


def test_a_rating_needs_a_line(tmp_path):
    (tmp_path / "site.toml").write_text(TEXT + "[[feeder.ratings]]\nfrom_bus = 3\nto_bus = 5\nmax_a = 1\n")
    with pytest.raises(InputError, match=r"no line joins buses 3 and 5. Lines at those buses: 2-3, 3-4"):
        load_site(tmp_path / "site.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_it_opens_as_windows_saves_it(tmp_path, site, encoding):
    (tmp_path / "site.toml").write_bytes(("# Süd\n" + TEXT).replace("\n", "\r\n").encode(encoding))
    assert load_site(tmp_path / "site.toml").model_dump() == site.model_dump()


def test_the_commented_keys_are_real(tmp_path):
    (tmp_path / "site.toml").write_text(re.sub(r"(?m)^# (?=\w+ = |\[\[)", "", TEXT))
    site = load_site(tmp_path / "site.toml")
    assert (site.grid.lines[2].max_a, site.buyers[0].load_kw, site.pools[0].requests_per_s) == (320, 100, 1200)
