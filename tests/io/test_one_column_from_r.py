import pytest

import ipfsurv as ips


@pytest.mark.parametrize("values", [["F"], ["F", "M"], ["F", "M", "F"], [7, 3]])
def test_one_column_beside_row_names(tmp_path, values):
    path = tmp_path / "one.csv"
    path.write_text('"","sex"\n' + "".join(f'"{row}","{value}"\n' for row, value in enumerate(values, 1)))
    assert ips.read_table(path)["sex"].tolist() == values
