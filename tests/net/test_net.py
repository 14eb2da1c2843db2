"""Every route gives what was recorded for it."""

import json

import pytest

from tests.net.answers import RECORDED, answers_of
from tests.net.routes import ROUTES

ANSWERS = json.loads(RECORDED.read_text("utf-8"))


def within_rounding(recorded):
    """The solvers stop within about 1e-7 standard errors of their answer, on any machine."""
    if isinstance(recorded, dict):
        return {name: within_rounding(value) for name, value in recorded.items()}
    if isinstance(recorded, list):
        return [within_rounding(value) for value in recorded]
    return pytest.approx(recorded, rel=1e-6, abs=1e-6) if isinstance(recorded, float) else recorded


@pytest.mark.parametrize("route", ROUTES)
def test_a_route_gives_what_was_recorded(route):
    found, recorded = answers_of(ROUTES[route]), dict(ANSWERS[route])

    # Rounding steers the acceleration of IPF, and decides on which side of its tolerance a last step falls.
    if "iterations" in recorded:
        iterations = recorded.pop("iterations")
        assert found.pop("iterations") == pytest.approx(iterations, rel=0.5 if iterations > 40 else 0.2, abs=1)
    assert found == within_rounding(recorded)
