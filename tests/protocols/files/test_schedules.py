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
