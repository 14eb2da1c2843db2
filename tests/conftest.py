from pathlib import Path

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

import ipfsurv as ips
from tests.helpers import COLLAPSE
from tests.oracle import R, recorded_records

matplotlib.use("agg")

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_file():
    """The path of a data file that may not ship with the package; the test skips where it is absent."""

    def find(name):
        path = Path(__file__).resolve().parents[2] / "shared" / "data" / name
        if not path.exists():
            pytest.skip(f"{name} may not be redistributed, and is not in ../shared/data")
        return path

    return find


@pytest.fixture(params=["leukemia", "generated", "pharynx"])
def recorded(request, shared_file):
    """Records, and what R says of them."""
    return recorded_records(request.param, shared_file), R[request.param]


@pytest.fixture
def kidney():
    columns = {name: name for name in ("time", "end", "entered", "deaths", "withdrawn")}
    return ips.from_life_table(ips.load_dataset("kidney"), **columns, by=["donor", "match"])


@pytest.fixture
def collapsed(kidney):
    return ips.collapse(kidney, COLLAPSE)


@pytest.fixture
def leukemia():
    return ips.load_dataset("leukemia")


@pytest.fixture(scope="session")
def uk(shared_file):
    return ips.read_hmd(shared_file("hmd_uk_deaths_1x1.txt"), shared_file("hmd_uk_exposures_1x1.txt"))
