"""The rows of `rake_weights`: who takes part, and the cells that they occupy."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.errors import DataError, listing, plural, show
from ipfsurv.io import columns
from ipfsurv.labels.matching import about_bands
from ipfsurv.raking.survey.targets import Targets, places_in
from ipfsurv.solvers.arrays import Floats, Ints, in_threads
from ipfsurv.types import Frame, Missing
from ipfsurv.wording import named, option


@dataclass(frozen=True, eq=False)
class Sample:
    """These are the respondents' rows, as they were read."""

    factors: dict[str, columns.Factor]
    base: pd.Series
    """This is each row's weight before raking. It is NaN if the row is left out for a missing value."""
    notes: list[str]

    @property
    def taking_part(self) -> Ints:
        """Return the positions of the rows that are to be raked."""
        return np.flatnonzero(self.base.to_numpy() > 0)


@dataclass(frozen=True, eq=False)
class Respondents:
    """Some rows that take part are sorted into cells, within each of which all get the same new / old weight."""

    cell: Ints
    """This is each row's cell."""
    sizes: Ints
    """This counts the respondents in each cell."""
    cell_weights: Floats
    """This is the sum of their base weights."""
    factors: dict[str, columns.Factor]
    """These have the levels of each cell."""
    places: list[Ints]
    """For each margin, this is the target that each cell counts towards."""

    @classmethod
    def of(cls, sample: Sample, rows: Ints, margins: Sequence[Targets], *, by_weight: bool) -> "Respondents":
        """Sort the rows at some positions by their levels; and with `by_weight`, by their base weights too."""
        chosen = slice(None) if len(rows) == len(sample.base) else rows
        base = sample.base.to_numpy()[chosen]
        codes = {name: factor.codes[chosen] for name, factor in sample.factors.items()}

        keys = list(codes.values())
        if by_weight:
            keys.append(pd.factorize(base)[0])
        cell, members = columns.patterns(keys, len(rows))
        sizes = np.bincount(cell)

        factors = {name: columns.Factor(sample.factors[name].labels, codes[name][members]).used() for name in codes}
        places = [places_in(margin, factors) for margin in margins]
        for margin, own in zip(margins, places, strict=True):
            _check_all_have_targets(margin, own, factors, sizes)
        return cls(cell, sizes, np.bincount(cell, base), factors, places)


def read_sample(rows: Frame, variables: Sequence[str], weights: Any, missing: Missing) -> Sample:
    """Read some variables and the base weights. A row that lacks any is refused, or left out, as `missing` says."""
    frame = columns.select(rows, [*variables, weights if isinstance(weights, str) else None])
    coded = in_threads(columns.factor, [frame[name] for name in variables], worthwhile=len(frame) > 100_000)
    factors = dict(zip(variables, coded, strict=True))
    base = _base_weights(frame, weights)

    notes = []
    is_zero = base == 0
    if is_zero.any():
        notes.append(f"The base weight is 0 in {columns.name_rows(frame.index, is_zero)}, and stays 0.")

    gaps = {"the base weight": np.isnan(base)}
    gaps |= {repr(name): (factor.codes < 0) & ~is_zero for name, factor in factors.items()}
    for what, where in gaps.items():
        if where.any():
            notes.append(_left_out(what, columns.name_rows(frame.index, where), missing))
            base = np.where(where, np.nan, base)

    if not (base > 0).any():
        raise DataError("There are no respondents with a positive base weight and a value for each variable.")
    return Sample(factors, pd.Series(base, frame.index), notes)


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

    first = places.argmin()
    count = int(sizes[places < 0].sum())
    cell = ", ".join(f"{name}={show(cells[name].labels[cells[name].codes[first]])}" for name in margin.variables)
    hint = "".join({about_bands(cells[name].labels, labels) for name, labels in margin.levels.items()})
    known = " × ".join(listing(labels.unique()) for _, labels in margin.levels.items())
    raise DataError(
        f"There is no target for {cell}, which leaves {plural(count, 'respondent')} with no place in {margin.name}. "
        f"Its targets are for {known}. Add one (it may be 0), or merge the level with another.{hint}"
    )
