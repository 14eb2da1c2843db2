"""Hazard ratios between any two sets of covariates."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ipfsurv.cube.columns import column_names
from ipfsurv.errors import DataError, ModelError, listing, unknown
from ipfsurv.formula.coding import as_frame
from ipfsurv.formula.parsing import term_columns
from ipfsurv.formula.transforms import Levels
from ipfsurv.results.coefficients import inference
from ipfsurv.results.protocols import FittedModel
from ipfsurv.solvers.arrays import Floats
from ipfsurv.types import At


def is_one_row(at: At) -> bool:
    return isinstance(at, Mapping | pd.Series) and not any(np.ndim(value) for value in dict(at).values())


def hazard_ratios(model: FittedModel, cells: At, against: At, level: float) -> pd.DataFrame:
    """A row for each row of either side. A side of one row serves for all of the other."""
    coding, frames = model.coding, [as_frame(cells), as_frame(against)]
    names, other_names = (column_names(frame) for frame in frames)
    known = list(dict.fromkeys([*coding.formula.columns, *coding.dims]))
    if strays := [name for name in (*names, *other_names) if name not in known]:
        raise DataError(unknown("covariate", strays[0], known))
    if lone := set(names) ^ set(other_names):
        raise DataError(f"Give {listing(sorted(lone))} on both sides of the ratio.")
    (top, top_index), (bottom, bottom_index) = (coding.read(frame, names) for frame in frames)
    index = max(top_index, bottom_index, key=len)
    if min(len(top_index), len(bottom_index)) not in (1, len(index)):
        raise DataError(
            f"The sides of the ratio have {len(top_index):,} and {len(bottom_index):,} rows. Give as many on each, or "
            "a single one."
        )
    differing = {name for name in names if np.any(_plain(top[name]) != _plain(bottom[name]))}
    needed = {name for term in coding.terms if term_columns(term) & differing for name in term_columns(term)}
    if absent := sorted(needed - set(names)):
        raise ModelError(f"In this model the ratio depends on {listing(absent)}. Give its value on both sides.")
    rows = np.arange(len(index))
    cancelling = {name: values[np.zeros_like(rows)] for name, values in model.identity.sample.items()}
    top = cancelling | {name: values[rows % len(top_index)] for name, values in top.items()}
    bottom = cancelling | {name: values[rows % len(bottom_index)] for name, values in bottom.items()}
    values, gradients = model.log_ratios(top, bottom, len(index), set(names))
    return pd.DataFrame(inference(values, model.errors(gradients, values), level, model.error_df), index)


def _plain(column: Levels | Floats) -> Floats:
    return column.codes if isinstance(column, Levels) else column
