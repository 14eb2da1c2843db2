import pytest

import ipfsurv as ips


@pytest.fixture
def read(tmp_path):
    def reading(content, name="table.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return ips.read_table(tmp_path / name, **options)

    return reading
