import json
import shlex

import pytest

from ipfsurv.cli import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def running(line, code=0):
        try:
            found = main(shlex.split(line))
        except SystemExit as stop:
            found = stop.code
        out, err = capsys.readouterr()
        assert found == code, err
        return json.loads(out, parse_constant=pytest.fail) if "--json" in line and code != 2 else out + err

    return running
