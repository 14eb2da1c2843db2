"""Whatever save_cube accepts opens again identical."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

import ipfsurv as ips
from tests.helpers import cube_of

HERE = Path(__file__).parent
AWKWARD = ["follow up", "a/b", "a∕b", ".", "", " x ", "end", "âge\tà", "units", "_FillValue", "scale_factor", "NAME"]
AWKWARD += ["coordinates", "calendar", "dtype", "ipfsurv_format", "days since transplant", "days since 2000-01-01"]
AWKWARD_ATTRIBUTES = dict(zip(AWKWARD, reversed(AWKWARD), strict=True))
DATES = np.array(["1700-01-01", "2200-12-31T01:02:03"], "M8[s]")
DURATIONS = pd.to_timedelta([1, 36], "h")
texts = st.sampled_from(AWKWARD) | st.text(
    st.characters(exclude_characters="\0", exclude_categories=["Cs"]), max_size=4
)
plain = st.none() | st.booleans() | st.integers() | st.floats() | texts | st.text(max_size=3)
attributes = st.dictionaries(
    texts, plain | st.lists(plain.filter(lambda value: value == value), max_size=2), max_size=3
)
labels = st.one_of(
    st.lists(texts, min_size=2, max_size=2, unique=True).map(lambda found: np.array(found, object)),
    st.lists(st.floats(allow_nan=False), min_size=2, max_size=2, unique=True),
    st.lists(st.integers(-(2**63), 2**63 - 1), min_size=2, max_size=2, unique=True),
    st.just([True, False]),
    st.just(DATES),
    st.just(DURATIONS),
)


@given(st.lists(texts, min_size=3, max_size=3, unique=True), labels, st.lists(attributes, min_size=3, max_size=3))
@example(["a/b", "a∕b", "."], np.array(["", " x "], object), [AWKWARD_ATTRIBUTES] * 3)
@example(["", "follow up", "end"], DATES, [{"units": "days since 2000-01-01"}] * 3)
@example(["units", "_FillValue", "NAME"], DURATIONS, [{"dtype": None, "calendar": [], "x": 2**70}] * 3)
@example(["âge\tà", " x ", "coordinates"], [True, False], [{"_FillValue": 1, "scale_factor": np.nan}] * 3)
@example(["scale_factor", "dtype", "ipfsurv_format"], [-(2**63), 2**63 - 1], [{"": "\0", "y": [1, "a"]}] * 3)
@settings(max_examples=10)
def test_names_labels_and_attributes(tmp_path_factory, names, labels, attributes):
    time, group, extra = names
    assume(f"{time}_end" not in names)
    cube = cube_of([[1, 2], [3, 4]], dims=[time, group]).assign_coords({group: (group, labels, attributes[0])})
    cube = cube.assign_coords({time: (time, [0, 5], {"closed": "left"}), f"{time}_end": (time, [5, np.inf])})
    cube = cube.assign_coords({extra: (time, ["p", "q"])}).assign_attrs(attributes[1])
    cube["exposure"].attrs.update(attributes[2])
    path = tmp_path_factory.getbasetemp() / "round trip.nc"
    for each in (cube, cube.isel({time: 0})):
        ips.save_cube(each, path)
        xr.testing.assert_identical(ips.open_cube(path), each)


@pytest.mark.parametrize("dtype", ["M8[s]", "M8[ms]", "M8[us]", "M8[ns]", "m8[s]", "m8[us]", "m8[ns]"])
def test_dates_and_durations_keep_their_resolution(dtype, tmp_path):
    cube = cube_of([[1, 2], [3, 4]]).assign_coords(a=np.array([0, 86_400_001], dtype))
    ips.save_cube(cube, tmp_path / "c.nc")
    opened = ips.open_cube(tmp_path / "c.nc")
    assert opened["a"].dtype == cube["a"].dtype and not cube["a"].attrs
    xr.testing.assert_identical(opened, cube)


@pytest.mark.parametrize(
    "change",
    [
        lambda cube: cube.stack(z=["a", "b"]),
        lambda cube: cube.assign_coords(a=np.array([1, "x"], object)),
        lambda cube: cube.assign_coords(a=np.array(["x", None], object)),
        lambda cube: cube.assign_coords(a=["x\0y", "z"]),
        lambda cube: cube.assign_attrs(when=object()),
        lambda cube: cube.assign_attrs(codes={1: "one"}),
        lambda cube: cube.assign({1: cube.deaths}),
    ],
)
def test_what_cannot_come_back_is_refused(change, tmp_path):
    with pytest.raises(ips.DataError):
        ips.save_cube(change(cube_of([[1, 2], [3, 4]])), tmp_path / "c.nc")
    assert not list(tmp_path.iterdir())


def test_a_file_of_format_1_with_a_space_in_a_name_and_units_that_read_like_a_date():
    """Saved by the release at commit 04aa73d."""
    records = pd.DataFrame(
        {"follow up": [1.0, 2, 6, 12], "d": 1, "until": np.array(["2020-01-01", "2200-12-31"] * 2, "M8[s]")}
    )
    cube = ips.tabulate(records, time="follow up", event="d", breaks=[0, 5, 20], by=["until"])
    cube["exposure"].attrs["units"] = "days since transplant"
    xr.testing.assert_identical(ips.open_cube(HERE / "format1_spaced.nc"), cube)


def test_a_file_with_attributes_as_json():
    xr.testing.assert_identical(
        ips.open_cube(HERE / "format1_attributes.nc"), cube_of([1, 2]).assign_attrs(final=True, by=["x"])
    )
