import pytest

from uniopsd.errors import UserError
from uniopsd_envs.index.store import Store, write_store


@pytest.mark.parametrize("records", [[], [{"text": "é\n\ud800"}, "", 7, None, [1.5]]])
def test_records_come_back_by_row(records, tmp_path):
    assert write_store(iter(records), tmp_path) == len(records)
    store = Store(tmp_path)
    assert [store[row] for row in range(len(store))] == records
    with pytest.raises(IndexError):
        store[len(records)]


def test_cut_off_store_is_reported(tmp_path):
    write_store(["one", "two"], tmp_path)
    (tmp_path / "records").write_text('"one"')
    with pytest.raises(UserError, match="Delete that folder"):
        Store(tmp_path)
