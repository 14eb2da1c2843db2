"""Small tools that several test modules share."""

import warnings
from contextlib import contextmanager
from unittest import mock

import numpy as np
import pandas as pd
import xarray as xr
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import ipfsurv as ips
from ipfsurv import testing

COLLAPSE = {"time": [0, 30, 90, 180, 360, 1620], "match": {"0-2": [0, 1, 2]}}
TIES = ["breslow", "efron", "discrete", "marginal"]


def close(found, wanted, tolerance=1e-8, absolute=None):
    absolute = tolerance if absolute is None else absolute
    np.testing.assert_allclose(np.asarray(found, float), np.asarray(wanted, float), rtol=tolerance, atol=absolute)


def as_printed(found, text):
    """Equal to the digits shown, give or take one in the last."""
    for value, shown in zip(np.ravel(found), text.split(), strict=True):
        assert abs(value - float(shown)) <= 1.5 * 10.0 ** -len(shown.partition(".")[2]), (value, shown)


@contextmanager
def quiet():
    """For generated data, which may or may not call for one of the package's warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ips.DataWarning)
        warnings.simplefilter("ignore", ips.EstimateWarning)
        yield


def splitting(compiled):
    """Makes records on dates or several clocks take the compiled walk, or the NumPy one, whatever their number."""
    return mock.patch("ipfsurv.records.walking._compiling_pays", return_value=compiled)


def cube_of(deaths, exposure=1.0, dims="abcdef"):
    deaths = np.asarray(deaths, float)
    dims = list(dims)[: deaths.ndim]
    variables = {"deaths": (dims, deaths), "exposure": (dims, np.broadcast_to(exposure, deaths.shape).astype(float))}
    return xr.Dataset(variables, {dim: np.arange(n) for dim, n in zip(dims, deaths.shape, strict=True)})


def by_age(deaths, exposure, breaks):
    table = pd.DataFrame({"age": breaks[:-1], "end": breaks[1:], "d": deaths, "e": exposure})
    return ips.from_counts(table, deaths="d", exposure="e", time="age", end="end")


def simulated(rng, n=150, grain=None):
    """Records with every kind of column. With a `grain`, times are multiples of it, so they tie and fall on breaks."""
    x, z, g = rng.normal(size=n), rng.normal(size=n), rng.choice(list("abc"), n)
    death, censoring = rng.exponential(5 * np.exp(-0.5 * x - 0.4 * (g == "b"))), rng.uniform(0, 12, n)
    time = np.minimum(death, censoring)
    entry = time * rng.uniform(0, 0.9, n) * (rng.random(n) < 0.5)
    if grain:
        time, entry = np.ceil(time / grain) * grain, np.floor(entry / grain) * grain
    columns = {"t": time, "e": (death < censoring) * 1, "x": x, "z": z, "g": g, "h": rng.choice(["u", "v"], n)}
    return pd.DataFrame(columns | {"entry": entry, "w": rng.integers(1, 4, n), "off": rng.normal(0, 0.3, n)})


def drawn(shape, *choices):
    """A strategy for arrays in which every entry is one of the choices, shrinking to the first."""
    return arrays(type(choices[-1]), shape, elements=st.sampled_from(choices), fill=st.nothing())


@st.composite
def records_with_every_column(draw, **options):
    """`testing.records`, under the names that `simulated` uses."""
    rows = draw(testing.records(**options)).rename(columns={"time": "t", "event": "e", "group": "g", "weight": "w"})
    return rows.assign(h=np.array(["u", "v"])[draw(drawn(len(rows), 0, 1))], z=draw(drawn(len(rows), 0, 1, -1, 0.5)))


def gradient(function, at, step=1e-5):
    """By central differences; the last axis is the argument's."""
    moves = np.eye(len(at)) * step
    return np.stack([(np.asarray(function(at + move)) - function(at - move)) / (2 * step) for move in moves], -1)
