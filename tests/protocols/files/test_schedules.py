import pytest

from gridtick.protocols import InputError
from gridtick.protocols.files.schedules import read_history, read_prices


def test_a_members_column_may_give_its_unit_but_an_id_is_no_unit(tmp_path):
    (tmp_path / "in.csv").write_text("time,a (MW),b,farm_mw\n,,W,\n2024-01-01T00:00Z,2,3000,4\n")
    history = read_history(tmp_path / "in.csv", "kW", for_contracts=True)
    assert (history.names, history.values.tolist()) == (["a", "b", "farm_mw"], [[2000, 3, 4]])


def test_a_price_per_kwh_is_refused(tmp_path):
    (tmp_path / "in.csv").write_text("time,Day-ahead (ct/kWh)\n2024-01-01T00:00Z,9\n")
    with pytest.raises(InputError, match="is a price per kWh"):
        read_prices([tmp_path / "in.csv"], "EUR")


def history(cell):
    rows = [
        f"2024-01-{day:02}T00:00Z,{cell if day == 4 else 1},2,{'see log' if day == 9 else ''}\n" for day in range(1, 11)
    ]
    return ",a,b,Remarks\n" + "".join(rows)


def test_a_day_with_a_bad_cell_is_left_out_of_a_history_but_a_bad_contract_is_refused(tmp_path):
    (tmp_path / "in.csv").write_text(history("1 MW"))
    read = read_history(tmp_path / "in.csv", "MW")
    assert (read.names, read.lines.tolist()) == (["a", "b"], [2, 3, 4, 6, 7, 8, 9, 10, 11])
    with pytest.raises(InputError, match="line 5: a: '1 MW' is not a number"):
        read_history(tmp_path / "in.csv", "kW", for_contracts=True)


def test_two_members_of_one_name_are_refused(tmp_path):
    (tmp_path / "in.csv").write_text(history(1).replace(",b,", ",a,"))
    with pytest.raises(InputError, match="two columns are named 'a'"):
        read_history(tmp_path / "in.csv", "MW")
