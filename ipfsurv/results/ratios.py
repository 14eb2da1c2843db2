"""Predictions at any covariates, and hazard ratios between any two sets of them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.errors import DataError, ModelError, listing, unknown
from ipfsurv.formula.coding import Coding, as_frame
from ipfsurv.formula.parsing import term_columns
from ipfsurv.formula.transforms import Columns, Levels
from ipfsurv.io.columns import column_names, select
from ipfsurv.results.coefficients import inference
from ipfsurv.results.protocols import FittedModel
from ipfsurv.solvers.arrays import Ints
from ipfsurv.solvers.loglinear.cells import grid
from ipfsurv.types import At


def is_one_row(at: At) -> bool:
    return isinstance(at, Mapping | pd.Series) and not _listed(at)


def _listed(at: Any) -> list[str]:
    """The covariates for which a dict has a list of values."""
    return [name for name, value in at.items() if np.ndim(value)]


def predictions(model: FittedModel, at: At, level: float, exact: bool, name: str) -> pd.DataFrame:
    """The linear predictor at each row, and its exponential under `name`."""
    frame = as_frame(at)
    names = model.predictors(column_names(frame))
    columns, index = model.coding.read(frame, names, names if exact else None)
    values, gradients = model.linear_predictor(columns, len(index))
    found = inference(values, model.errors(gradients, values), level, model.error_df)
    return pd.DataFrame(found, index).drop(columns=["z", "p_value"]).rename(columns={"ratio": name})


def hazard_ratios(
    model: FittedModel, cells: At, against: At, within: Sequence[str], level: float, exact: bool
) -> pd.DataFrame:
    """A row for each row of either side, in each level of `within`. A side of one row serves for all of the other."""
    coding, frames = model.coding, [as_frame(cells), as_frame(against)]
    names = _shared_names(coding, frames)
    points = names if exact else coding.between_levels(frames, names)
    (top, top_index), (bottom, bottom_index) = (coding.read(frame, names, points) for frame in frames)
    count = max(len(top_index), len(bottom_index))
    if min(len(top_index), len(bottom_index)) not in (1, count):
        raise DataError(
            f"The sides of the ratio have {len(top_index):,} and {len(bottom_index):,} rows. Give as many on each, or "
            "a single one."
        )
    groups, rows = _in_each_level(coding, within, names, count)
    _check_determined(coding, top, bottom, within)
    common = {name: values[np.zeros_like(rows)] for name, values in model.identity.sample.items()} | groups
    top = common | {name: values[rows % len(top_index)] for name, values in top.items()}
    bottom = common | {name: values[rows % len(bottom_index)] for name, values in bottom.items()}
    values, gradients = model.log_ratios(top, bottom, len(rows), {*names, *within})

    index = _row_labels(cells if len(top_index) == count and not is_one_row(cells) else against)[rows]
    if within:
        labels = [levels.dim.labels[levels.codes].rename(name) for name, levels in groups.items()]
        if not (is_one_row(cells) and is_one_row(against)):
            labels += [index.get_level_values(depth) for depth in range(index.nlevels)]
        index = _joined(labels)
    return pd.DataFrame(inference(values, model.errors(gradients, values), level, model.error_df), index)


def _shared_names(coding: Coding, frames: Sequence[Any]) -> list[str]:
    names, other_names = (column_names(frame) for frame in frames)
    known = list(dict.fromkeys([*coding.formula.columns, *coding.dims]))
    if strays := [name for name in (*names, *other_names) if name not in known]:
        raise DataError(unknown("covariate", strays[0], known))
    if lone := set(names) ^ set(other_names):
        raise DataError(f"Give {listing(sorted(lone))} on both sides of the ratio.")
    return names


def _check_determined(coding: Coding, top: Columns, bottom: Columns, within: Sequence[str]) -> None:
    differing = {name for name in top if differ(top[name], bottom[name])}
    needed = {name for term in coding.terms if term_columns(term) & differing for name in term_columns(term)}
    if absent := sorted(needed - {*top, *within}):
        each = ", or ask for each level with within=" if set(absent) <= set(coding.dims) else ""
        raise ModelError(f"In this model the ratio depends on {listing(absent)}. Give its value on both sides{each}.")


def differ(a: Any, b: Any) -> bool:
    if not isinstance(a, Levels):
        return bool(np.any(a != b))
    if a.points is None and b.points is None:
        return bool(np.any(a.codes != b.codes))
    return bool(np.any(a.numbers() != b.numbers()))


def _in_each_level(
    coding: Coding, within: Sequence[str], given: Sequence[str], count: int
) -> tuple[dict[str, Levels], Ints]:
    """Every combination of the levels that have data, with each of `count` rows: its levels, and its row."""
    for name in within:
        if name in given:
            raise DataError(f"{name!r} is in within=, so leave it out of the two sides of the ratio.")
        if name in coding.formula.columns and name not in coding.dims:
            raise ModelError(f"within= takes factors, but {name!r} is continuous. List its values on both sides.")
        if name not in coding.dims:
            raise DataError(unknown("factor", name, coding.dims))
    used = [np.flatnonzero(coding.used[name]) for name in within]
    places = grid([*map(len, used), count], tuple(range(len(used) + 1)))
    groups = {name: Levels(coding.dims[name], used[axis][places[axis]]) for axis, name in enumerate(within)}
    return groups, places[len(used)]


def _row_labels(side: At) -> pd.Index:
    """A frame's own index; or the covariates that a dict gives as lists."""
    frame = as_frame(side)
    if isinstance(side, Mapping) and (listed := _listed(side)):
        return _joined([pd.Index(frame[name]) for name in listed])
    return select(frame, column_names(frame)).index


def _joined(labels: Sequence[pd.Index]) -> pd.Index:
    return labels[0] if len(labels) == 1 else pd.MultiIndex.from_arrays(labels)
