import csv
import json
import re
from decimal import Decimal

import pytest

from gridtick.daemon.books.records import Reading
from gridtick.protocols import InputError
from gridtick.settlement import RULES
from rig import T0, calm, invoke, invoke_json, keep_books, query, site_with

BUYERS = [{"id": "=wind2", "bus": 2, "turbine_radius_m": 30}, {"id": "Süd", "bus": 4, "turbine_radius_m": 30}]
SITE = site_with(buyers=BUYERS)


@pytest.fixture(scope="module")
def records():
    return calm(SITE, T0 + 3420, 360)


@pytest.fixture
def books(ledger, records):
    """Two periods of three minutes each. The first is then adjusted."""
    keep_books(SITE, ledger, records, T0 + 8000)
    keep_books(SITE, ledger, [Reading("meter/2", T0 + 3400, 160)], T0 + 9000)
    return ["--ledger", ledger.location]


def test_list(books):
    listed = invoke_json("ledger", "list", *books)
    assert [(row["period_start"][11:16], row["revision"], row["adjusts_id"]) for row in listed] == [
        ("23:00", 0, None),
        ("23:00", 1, 1),
        ("00:00", 0, None),
    ]
    assert len(invoke_json("ledger", "list", *books, "--start", "2023-11-15T00:00")) == 1
    assert re.search(r"2023-11-14T23:00:00Z\* +1 +3 min", invoke("ledger", "list", *books).stdout)


def test_explain_gives_inputs_rule_and_arithmetic(books):
    text = invoke("ledger", "explain", "=wind2", *books, "--period", "2023-11-14T23:59").stdout
    # Two minutes at the 160 kW that was read, and one at the estimate of 100 kW.
    assert "- partly estimated 7.000 kWh" in text
    kwh, price, amount = map(float, re.search(r"cost-causation: (\S+) kWh x .* of (\S+) a MWh = (\S+)", text).groups())
    assert (price, amount) == pytest.approx((-10, kwh * price / 1000), abs=1e-5)
    assert "a change of 0.058000" in text
    assert "the other side of" in invoke("ledger", "explain", "supplier", *books).stdout
    with pytest.raises(InputError, match="did you mean 'dc31'"):
        invoke("ledger", "explain", "dc13", *books)
    with pytest.raises(InputError, match="no settled period at 2020"):
        invoke("ledger", "explain", "dc31", *books, "--period", "2020-01-01")


@pytest.mark.parametrize("rule", RULES)
def test_every_rule_settles_verifies_and_explains(rule, ledger, records):
    statements = keep_books(site_with(buyers=BUYERS, settlement={"rule": rule}), ledger, records, T0 + 8000)
    billed = [statement for statement in statements if statement.account == "Süd"][-1]
    text = invoke("ledger", "explain", "Süd", "--ledger", ledger.location).stdout
    assert f"Imbalance, by {rule}: " in text
    assert f"Total: {billed.total_micro / 1e6:.6f}" in text
    assert invoke_json("ledger", "verify", "--ledger", ledger.location) == {"periods": 2, "differences": []}


@pytest.mark.parametrize(
    ("sql", "said"),
    [
        (
            "update entries set amount_micro = amount_micro + 1 where account = 'dc31' and line = 'trades'",
            "dc31's trades line",
        ),
        ("delete from entries where settlement_id = 3", "revision 1: =wind2's energy line"),
        ("update readings set p_kw = 150", "the stored rows give Member(id='=wind2'"),
        ("update slices set trade_cost = 0 where member = 'dc31'", "the stored rows give Member(id='dc31'"),
        (
            "update settlements set statements = json_set(statements, '$[0].total', 9)",
            "statement is not what its inputs give",
        ),
        ("update settlements set sheet = '{}' where id = 2", "the stored rows are damaged"),
        ("delete from settlements where id = 1", "does not link"),
        ("delete from settlements where id = 2", "3 minutes of trades are in no period"),
    ],
)
def test_verify_finds_each_kind_of_damage(books, ledger, sql, said):
    assert invoke("ledger", "verify", *books).exit_code == 0
    query(ledger, sql)
    result = invoke("ledger", "verify", *books)
    assert result.exit_code == 1
    assert said in result.stdout


def test_exports_agree_and_a_formula_stays_text(books, tmp_path):
    rows = list(csv.DictReader(invoke("ledger", "export", *books).stdout.splitlines()))
    invoke("ledger", "export", *books, "--out", tmp_path / "books.json")
    entries = [e for s in json.loads((tmp_path / "books.json").read_text())["settlements"] for e in s["entries"]]
    assert [Decimal(row["amount"]) * 10**6 for row in rows] == [entry["amount_micro"] for entry in entries]
    assert {row["account"] for row in rows} == {"'=wind2", "Süd", "dc31", "operator", "supplier"}
    assert "=wind2" in {entry["account"] for entry in entries}
    with pytest.raises(InputError, match="is an input"):
        invoke("ledger", "export", *books, "--out", books[1])


def test_reading_a_ledger_that_is_not_there_makes_none(tmp_path):
    with pytest.raises(InputError, match="no such ledger"):
        invoke("ledger", "verify", "--ledger", tmp_path / "typo.sqlite")
    assert not list(tmp_path.iterdir())
