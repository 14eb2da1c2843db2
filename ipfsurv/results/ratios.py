"""Predictions at any covariates, and hazard ratios between any two sets of them.

The two sets are the *sides* of the ratio: `top` is its numerator, and `bottom` its denominator.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.cube.dimension import Levels
from ipfsurv.errors import DataError, ModelError, listing, unknown
from ipfsurv.formula.coding import Coding, as_frame
from ipfsurv.formula.parsing import term_columns
from ipfsurv.formula.transforms import Columns
from ipfsurv.io.columns import column_names, select
from ipfsurv.results.coefficients import inference
from ipfsurv.results.protocols import FittedModel
from ipfsurv.solvers.arrays import Floats, Ints
from ipfsurv.solvers.loglinear.cells import grid
from ipfsurv.types import At, Frame
from ipfsurv.wording import option


def is_one_row(at: At) -> bool:
    """Say whether covariates were given as single values, and not as lists or a frame."""
    return isinstance(at, Mapping | pd.Series) and not _listed(at)


def _listed(at: Mapping[str, Any] | pd.Series) -> list[str]:
    """Name the covariates for which a dict has a list of values."""
    return [name for name, value in at.items() if np.ndim(value)]


def predictions(model: FittedModel, at: At, level: float, exact: bool, name: str) -> pd.DataFrame:
    """Tabulate the linear predictor at each row, with its exponential in the column `name`."""
    frame = as_frame(at)
    names = model.predictors(column_names(frame))
    columns, index = model.coding.read(frame, names, exact or None)

    values, gradients = model.linear_predictor(columns, len(index))
    errors = model.errors(gradients, values)
    table = pd.DataFrame(inference(values, errors, level, model.wald_df), index)
    return table.drop(columns=["z", "p_value"]).rename(columns={"ratio": name})


def hazard_ratios(
    model: FittedModel, cells: At, against: At, within: Sequence[str], level: float, exact: bool
) -> pd.DataFrame:
    """Tabulate the ratio of the hazard at `cells` to that at `against`.

    There is a row for each row of either side, in each level of `within`. A side of one row serves for all the rows of
    the other.
    """
    coding = model.coding
    top_frame = as_frame(cells)
    bottom_frame = as_frame(against)
    names = _shared_names(coding, top_frame, bottom_frame)

    top, top_index = coding.read(top_frame, names, exact or None)
    bottom, bottom_index = coding.read(bottom_frame, names, exact or None)

    count = _count_pairs(len(top_index), len(bottom_index))
    groups, rows = _in_each_level(coding, within, names, count)
    _check_determined(coding, top, bottom, within)

    # Covariates that were not given cancel from the ratio, so the first row of the fit's sample will do for them.
    common = {name: values[np.zeros_like(rows)] for name, values in model.identity.sample.items()} | groups
    top = common | {name: values[rows % len(top_index)] for name, values in top.items()}
    bottom = common | {name: values[rows % len(bottom_index)] for name, values in bottom.items()}
    values, gradients = model.log_ratios(top, bottom, len(rows), {*names, *within})

    top_gives_labels = len(top_index) == count and not is_one_row(cells)
    index = _row_labels(cells if top_gives_labels else against)[rows]
    if within:
        index = _under_groups(groups, None if is_one_row(cells) and is_one_row(against) else index)

    errors = model.errors(gradients, values)
    return pd.DataFrame(inference(values, errors, level, model.wald_df), index)


def _shared_names(coding: Coding, top: Frame, bottom: Frame) -> list[str]:
    """Name the covariates that were given. The model must know each, and each must be on both sides."""
    top_names = column_names(top)
    bottom_names = column_names(bottom)

    known = list(dict.fromkeys([*coding.formula.columns, *coding.dims]))
    if strays := [name for name in (*top_names, *bottom_names) if name not in known]:
        raise DataError(unknown("covariate", strays[0], known))
    if one_sided := set(top_names) ^ set(bottom_names):
        raise DataError(f"Give {listing(sorted(one_sided))} on both sides of the ratio.")
    return top_names


def _count_pairs(top_rows: int, bottom_rows: int) -> int:
    """Count the ratios between two sides, which must be equally long unless one has a single row."""
    count = max(top_rows, bottom_rows)
    if min(top_rows, bottom_rows) not in (1, count):
        raise DataError(
            f"The sides of the ratio have {top_rows:,} and {bottom_rows:,} rows. Give as many on each, or a single one."
        )
    return count


def _check_determined(coding: Coding, top: Columns, bottom: Columns, within: Sequence[str]) -> None:
    """Refuse if a covariate was not given, although it shares a term with one that differs between the sides."""
    differing = {name for name in top if differ(top[name], bottom[name])}
    changing_terms = [term for term in coding.terms if term_columns(term) & differing]
    needed = {name for term in changing_terms for name in term_columns(term)}

    if absent := sorted(needed - {*top, *within}):
        each = f", or ask for each level with {option('within')}" if set(absent) <= set(coding.dims) else ""
        raise ModelError(f"In this model the ratio depends on {listing(absent)}. Give its value on both sides{each}.")


def differ(a: Levels | Floats, b: Levels | Floats) -> bool:
    """Say whether two columns of the same covariate differ in any row."""
    if not (isinstance(a, Levels) and isinstance(b, Levels)):
        return bool(np.any(a != b))
    if a.points is None and b.points is None:
        return bool(np.any(a.codes != b.codes))
    return bool(np.any(a.numbers() != b.numbers()))


def _in_each_level(
    coding: Coding, within: Sequence[str], given: Sequence[str], count: int
) -> tuple[dict[str, Levels], Ints]:
    """Repeat `count` rows in every combination of the levels of `within` that have data.

    Return the levels of each row that results, and which of the `count` rows it repeats.
    """
    for name in within:
        if name in given:
            raise DataError(f"{name!r} is in {option('within')}, so leave it out of the two sides of the ratio.")
        if name in coding.formula.columns and name not in coding.dims:
            raise ModelError(
                f"{option('within')} takes factors, but {name!r} is continuous. List its values on both sides."
            )
        if name not in coding.dims:
            raise DataError(unknown("factor", name, coding.dims))

    used = [np.flatnonzero(coding.used[name]) for name in within]
    shape = [*map(len, used), count]
    places = grid(shape, tuple(range(len(shape))))

    groups = {name: Levels(coding.dims[name], used[axis][places[axis]]) for axis, name in enumerate(within)}
    rows = places[len(within)]
    return groups, rows


def _row_labels(side: At) -> pd.Index:
    """Label a side's rows: by the covariates that a dict gives as lists, or else by the frame's own index."""
    frame = as_frame(side)
    listed = _listed(side) if isinstance(side, Mapping) else []
    if listed:
        return _joined([pd.Index(frame[name]) for name in listed])
    return select(frame, column_names(frame)).index


def _under_groups(groups: Mapping[str, Levels], row_labels: pd.Index | None) -> pd.Index:
    """Make an index of the groups' levels, followed by the rows' own labels if they have any."""
    labels = [levels.dim.labels[levels.codes].rename(name) for name, levels in groups.items()]
    if row_labels is not None:
        labels += [row_labels.get_level_values(depth) for depth in range(row_labels.nlevels)]
    return _joined(labels)


def _joined(labels: Sequence[pd.Index]) -> pd.Index:
    return labels[0] if len(labels) == 1 else pd.MultiIndex.from_arrays(labels)
