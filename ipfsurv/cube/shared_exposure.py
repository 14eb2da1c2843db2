"""One population repeated on the row of each cause: counting it once, and noticing when nobody said so.

A stratum is the rows that share a population: those of one cell and, where sex or region is summed over, of one sex
or region. The rows of a stratum are of different kinds: causes, or their subdivisions.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ipfsurv.cube.grouped import Key, Rows
from ipfsurv.errors import DataError, show, warn
from ipfsurv.io import columns
from ipfsurv.solvers.arrays import Floats, Ints, Mask

_CAUSE = re.compile(r"caus|intent|icd|ursache|oorzaak|orsak|årsa[gk]|diagnos|disease|manner|mechanism|\bsite", re.I)
_NO_CAUSE = re.compile(r"sex|gender|year|period|quarter|month|week|date|\bage", re.I)
"""Columns whose levels each have an exposure of their own, even where it is equal: one census can serve five years."""
_MOST_SUSPECTS = 6
"""Each column that is tried as the cause costs several passes over the rows."""
_SAMPLE = 10_000
"""A suspect is tried first on about so many rows: all those of the first few populations."""


def counted_once(rows: Rows, keys: Sequence[Key], cause: Key, exposure: str, usable: Mask) -> Floats:
    """Each stratum's population on one of its rows, a `usable` one if it has any, and 0 on the others.

    A stratum that states no population keeps its NaN. Totals, and rows in no cell, keep what they have.
    """
    stated, result = rows.amounts[exposure], rows.amounts[exposure].copy()
    inside = ~rows.totals
    for key in keys:
        inside = inside & (key.codes >= 0)
    if not inside.any():
        return result
    others = [_codes(column[inside]) for _, column in rows.other.items()]
    cells = _combined([key.codes[inside] + 1 for key in keys], int(inside.sum()))
    strata, kinds = _strata(cells, cause.codes[inside] + 1, others, stated[inside])
    # Rows that nothing tells apart add up, as they do without a cause.
    parts = _combined([strata, kinds], len(strata))
    populations = pd.Series(stated[inside]).groupby(parts).sum(min_count=1).to_numpy()[parts]
    by_stratum = pd.Series(populations).groupby(strata)
    lowest, highest = by_stratum.min().to_numpy(), by_stratum.max().to_numpy()
    if (differing := np.flatnonzero(highest - lowest > 1e-9 * highest)).size:
        first = differing[0]
        where = columns.name_rows(rows.frame.index[inside], strata == first)
        raise DataError(
            f"The causes in {cause.dim.name!r} must share one exposure, but {exposure!r} runs from "
            f"{show(lowest[first])} to {show(highest[first])} in {where}. Correct it, or add the column that tells "
            f"those rows apart to by=. If each level has its own exposure, give {cause.dim.name!r} in by= instead."
        )
    usable_first = np.argsort(~usable[inside], kind="stable")
    bearers = usable_first[np.unique(strata[usable_first], return_index=True)[1]]
    once = np.where(np.isnan(highest[strata]), np.nan, 0.0)
    once[bearers] = highest
    result[inside] = once
    return result


def _codes(column: pd.Series) -> Ints:
    """From 0, with a missing label as a level."""
    return np.asarray(pd.factorize(column, use_na_sentinel=False)[0])


def _combined(factors: Sequence[Ints], count: int) -> Ints:
    return columns.patterns(factors, count)[0]


def _count(*factors: Ints) -> int:
    """The number of combinations that occur."""
    return len(columns.patterns(factors, len(factors[0]))[1])


def _strata(cells: Ints, causes: Ints, others: Sequence[Ints], exposure: Floats) -> tuple[Ints, Ints]:
    """Each row's stratum and kind. `others` are the columns that are summed over.

    One that fixes the cause is its code or a subdivision, unless it merely numbers the rows. Of the rest, only those
    needed to tell the rows apart make strata: a note or a second count would split a population in two.
    """
    same_in_cells = _count(cells, _codes(pd.Series(exposure))) == _count(cells)
    kinds, splitting = causes, []
    for column in others:
        if _count(causes) == 1 or _count(column, causes) > _count(column):
            splitting.append(column)
        elif same_in_cells or _count(column) < len(column):
            kinds = _combined([kinds, column], len(cells))
    distinct = _count(cells, kinds, *splitting)
    for column in sorted(splitting, key=_count, reverse=True):
        rest = [other for other in splitting if other is not column]
        if _count(cells, kinds, *rest) == distinct:
            splitting = rest
    return _combined([cells, *splitting], len(cells)), kinds


def warn_of_repeats(rows: Rows, by: Sequence[str], time: str | None, exposure: str, deaths: Floats | None) -> None:
    """Warn if exposure is the same on the rows of each level of what looks like a cause."""
    used = ~rows.totals & (rows.amounts[exposure] > 0)
    values = rows.amounts[exposure][used]
    populations = _codes(pd.Series(values))
    are_records = deaths is not None and np.nanmax(deaths, initial=0) <= 1
    if are_records or not len(values) or not _mostly_shared(populations):
        return
    labels = {name: rows.labels(name)[used] for name in (*by, *rows.other)}
    codes = pd.DataFrame({name: _codes(column) for name, column in labels.items()}, copy=False)
    cells = np.zeros(len(values), np.intp) if time is None else _codes(rows.labels(time)[used])
    suspects = [name for name in labels if _could_be_cause(name, labels[name], values, exposure)]
    suspects.sort(key=lambda name: (not _CAUSE.search(name), columns.is_numeric(labels[name]), codes[name].max()))
    sample = populations <= np.searchsorted(np.cumsum(np.bincount(populations)), _SAMPLE)
    for name in suspects[:_MOST_SUSPECTS]:
        if _repeat_over(name, codes[sample], cells[sample], values[sample]) and _repeat_over(
            name, codes, cells, values
        ):
            when = f"any sum over {name!r} counts" if name in by else "adding the rows up counts"
            warn(
                f"Column {exposure!r} is the same for every level of {name!r}, so {when} it several times, and rates "
                f"come out too low. If these are causes of death in one population, pass cause={name!r} (--cause)."
            )
            return


def _repeat_over(name: str, codes: pd.DataFrame, cells: Ints, values: Floats) -> bool:
    """Whether the rows that differ in this column alone have the same exposure."""
    others = [column.to_numpy() for other, column in codes.items() if other != name]
    strata, kinds = _strata(cells, codes[name].to_numpy(), others, values)
    one_row_each = _count(strata, kinds) == len(values)
    return one_row_each and _mostly_shared(strata) and _count(strata, _codes(pd.Series(values))) == _count(strata)


def _mostly_shared(codes: Ints) -> bool:
    """Whether at least half of the rows have their code in common with another."""
    return bool(np.mean(np.bincount(codes)[codes] > 1) >= 0.5)


def _could_be_cause(name: str, labels: pd.Series, values: Floats, exposure: str) -> bool:
    """Equal exposures also come by design, as round numbers in the arms of a study. More must speak for a cause."""
    levels = labels.nunique()
    if levels < 2 or _CAUSE.search(name):
        return bool(levels > 1)
    if _NO_CAUSE.search(name) or columns.is_dates(labels):
        return False
    if columns.is_numeric(labels) and labels.between(1800, 2200).all():
        return False
    are_head_counts = bool(np.any((values > 1000) & (values % 10 != 0)))
    varies = values.min() < values.max()
    return are_head_counts or bool(varies and (levels > 2 or "pop" in exposure.casefold()))
