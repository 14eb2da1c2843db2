"""How the words of a formula become numbers, in a fit and in a prediction."""

import numpy as np
import pandas as pd
import pytest

import ipfsurv as ips
from ipfsurv.cube.dimension import Dimension, Levels
from ipfsurv.cube.schema import Intervals
from ipfsurv.formula import coding
from ipfsurv.formula.parsing import Formula
from tests.helpers import close, simulated

RECORDS = simulated(np.random.default_rng(4), 80)
COLUMNS = {"time": "t", "event": "e"}
DOSE = Dimension("dose", pd.Index([0.0, 1.0, 4.0]))


def test_a_number_between_levels_is_kept_only_if_no_level_is_needed():
    column = pd.Series([4.0, 2.5], name="dose")
    placed = coding.place(DOSE, column, exact=True, by_level=False)
    assert placed.codes[0] == 2 and list(placed.numbers()) == [4, 2.5]
    with pytest.raises(ips.DataError, match="level"):
        coding.place(DOSE, column, exact=True, by_level=True)


def test_a_function_may_be_undefined_only_at_a_level_without_data():
    columns = {"dose": Levels(DOSE, np.arange(3))}
    used = {"dose": np.array([False, True, True])}
    coded = coding.Coding(Formula.parse("log(dose)"), {"dose": DOSE}, columns, str, used=used)
    assert np.isnan(coded.data(columns)[0]).tolist() == [[True, False, False]]
    assert np.isfinite(coded.raw_to_fit(columns)[0]).all()
    with pytest.raises(ips.DataError, match="not a finite number at the values asked for"):
        coded.data({"dose": Levels(DOSE, np.array([0]), np.array([-1.0]))})


def test_a_bad_value_is_named_by_its_place_among_all_the_rows():
    columns, counts = {"x": np.array([0.0, 1.0, 0.0, 2.0])}, np.array([0.0, 1.0, 1.0, 1.0])
    with pytest.raises(ips.DataError, match=r"log\(x\) is -inf at \[2\]"):
        coding.Coding(Formula.parse("log(x)"), {}, columns, lambda bad: str(np.flatnonzero(bad)), counts=counts)


def test_powers_of_a_calendar_year_fit_as_if_it_were_centred():
    records = RECORDS.assign(year=2000 + RECORDS.x)
    raw = ips.cox(records, "year + I(year**2) + I(year**3)", **COLUMNS)
    centred = ips.cox(records, "x + I(x**2) + I(x**3)", **COLUMNS)
    assert not raw.aliased
    close(raw.coefficients().estimate.iloc[-1], centred.coefficients().estimate.iloc[-1], 1e-4)


def test_a_model_that_is_too_wide_names_its_largest_term():
    dims = {name: Dimension(name, pd.RangeIndex(5000)) for name in "ab"}
    formula = Formula.parse("C(a)*C(b)")
    with pytest.raises(ips.SizeError, match=r"25,000,000 parameters.*C\(a\):C\(b\)"):
        coding.Coding(formula, dims, {}, str)


def test_lists_of_unequal_length_are_not_a_table():
    with pytest.raises(ips.DataError, match="at= is not a table"):
        coding.as_frame({"x": [1, 2], "z": [1, 2, 3]})


def test_the_last_death_time_is_not_between_levels():
    time = Dimension.spanning(Intervals.between("t", [0, 2, 5], risk_sets=True))
    assert coding.place_each(time, pd.Series([2, 5]), by_level=False).points is None
    assert list(coding.place_each(time, pd.Series([3]), by_level=False).points) == [3]


def test_the_levels_of_another_fit_become_numbers_where_the_column_is_continuous():
    coded = coding.Coding(Formula.parse("dose"), {}, {"dose": np.array([0.0, 1.0, 4.0])}, str)
    assert list(coded.translated({"dose": Levels(DOSE, np.array([2, 0]))})["dose"]) == [4, 0]
