"""The rows of `rake_weights`: who takes part, and the cells that they occupy."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.errors import DataError, listing, plural, show
from ipfsurv.io import columns
from ipfsurv.labels.matching import about_bands
from ipfsurv.raking.weight_targets import Targets, places_in
from ipfsurv.solvers.arrays import Floats, Ints, Mask, in_threads
from ipfsurv.types import Frame, Missing
from ipfsurv.wording import named, option


@dataclass(frozen=True, eq=False)
class Respondents:
    base: pd.Series
    """Each row's weight before raking; NaN if it is left out for a missing value."""
    taking_part: Mask
    cell: Ints
    """Of each row that takes part."""
    sizes: Ints
    """The respondents in each cell."""
    cell_weights: Floats
    """The sum of their base weights."""
    places: list[Ints]
    """For each margin, the target that each cell counts towards."""
    notes: list[str]


def read_respondents(rows: Frame, margins: Sequence[Targets], weights: Any, missing: Missing) -> Respondents:
    variables = columns.named(name for margin in margins for name in margin.variables)
    frame = columns.select(rows, [*variables, weights if isinstance(weights, str) else None])
    coded = in_threads(columns.factor, [frame[name] for name in variables], worthwhile=len(frame) > 100_000)
    factors = dict(zip(variables, coded, strict=True))
    base, notes = _base_weights(frame, weights), []
    if (zero := base == 0).any():
        notes.append(f"The base weight is 0 in {columns.name_rows(frame.index, zero)}, and stays 0.")
    gaps = {"the base weight": np.isnan(base)} | {repr(name): (f.codes < 0) & ~zero for name, f in factors.items()}
    for what, where in gaps.items():
        if where.any():
            notes.append(_left_out(what, columns.name_rows(frame.index, where), missing))
            base = np.where(where, np.nan, base)
    taking_part = base > 0
    if not (count := int(taking_part.sum())):
        raise DataError("There are no respondents with a positive base weight and a value for each variable.")
    codes = [factor.codes if count == len(frame) else factor.codes[taking_part] for factor in coded]
    cell, members = columns.patterns(codes, count)
    of_cells = {n: columns.Factor(factors[n].labels, own[members]) for n, own in zip(variables, codes, strict=True)}
    sizes, places = np.bincount(cell), [places_in(margin, of_cells) for margin in margins]
    for margin, own in zip(margins, places, strict=True):
        _check_all_have_targets(margin, own, of_cells, sizes)
    cell_weights = np.bincount(cell, base[taking_part])
    return Respondents(pd.Series(base, frame.index), taking_part, cell, sizes, cell_weights, places, notes)


def _base_weights(frame: pd.DataFrame, weights: Any) -> Floats:
    if weights is None:
        return np.ones(len(frame))
    if isinstance(weights, str):
        return columns.numbers(frame[weights], negative=False)
    if isinstance(weights, pd.Series) and not weights.index.equals(frame.index):
        if not (weights.index.is_unique and frame.index.isin(weights.index).all()):
            raise DataError("The index of the weights is not that of the rows. Align them, or pass weights.to_numpy().")
        weights = weights.reindex(frame.index)
    values = weights.array if isinstance(weights, pd.Series) else np.asarray(weights)
    if values.shape != (len(frame),):
        raise DataError(
            f"{named('weights')} must be a column's name, or a number for each of the {plural(len(frame), 'row')}, "
            f"but has the shape {values.shape}."
        )
    return columns.numbers(pd.Series(values, frame.index, name="weights"), negative=False)


def _left_out(what: str, rows: str, missing: Missing) -> str:
    if missing == "raise":
        raise DataError(
            f"There is no value for {what} in {rows}. Fill it in (a level such as 'unknown' needs a target), or pass "
            f"{option('missing', 'drop')} to give such rows no weight."
        )
    return f"There is no value for {what} in {rows}: left out, with a missing weight."


def _check_all_have_targets(margin: Targets, places: Ints, cells: dict[str, columns.Factor], sizes: Ints) -> None:
    if places.min() >= 0:
        return
    first, count = places.argmin(), int(sizes[places < 0].sum())
    cell = ", ".join(f"{name}={show(cells[name].labels[cells[name].codes[first]])}" for name in margin.variables)
    hint = "".join({about_bands(cells[name].labels, labels) for name, labels in margin.levels.items()})
    known = " × ".join(listing(labels.unique()) for _, labels in margin.levels.items())
    raise DataError(
        f"There is no target for {cell}, which leaves {plural(count, 'respondent')} with no place in {margin.name}. "
        f"Its targets are for {known}. Add one (it may be 0), or merge the level with another.{hint}"
    )
