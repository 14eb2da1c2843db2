"""The targets of `rake_weights`, in any of their forms, as one kind of object; and each respondent's place in them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.errors import DataError, listing, plural, show
from ipfsurv.io import columns
from ipfsurv.labels.matching import match_levels
from ipfsurv.labels.names import find_name, match_name
from ipfsurv.solvers.arrays import Floats, Ints
from ipfsurv.types import Frame

LabelledTargets: TypeAlias = pd.Series | xr.DataArray | Frame
Margins: TypeAlias = Mapping[Any, Mapping[Any, float] | LabelledTargets] | Sequence[LabelledTargets] | LabelledTargets


@dataclass(frozen=True, eq=False)
class Targets:
    """One margin."""

    levels: pd.DataFrame
    """A column for each variable, named as in the respondents' frame, and a row for each target."""
    values: Floats

    @property
    def variables(self) -> list[str]:
        return list(self.levels.columns)

    @property
    def name(self) -> str:
        return " × ".join(self.variables)

    def cell(self, place: Any) -> str:
        return ", ".join(f"{name}={show(labels.iloc[place])}" for name, labels in self.levels.items())


def read_targets(margins: Margins, available: Sequence[Any]) -> list[Targets]:
    if isinstance(margins, Mapping):
        given = [(columns.named(key if isinstance(key, tuple) else [key]), margin) for key, margin in margins.items()]
    else:
        given = [([], margin) for margin in (margins if isinstance(margins, list | tuple) else [margins])]
    if not given:
        raise DataError('There are no margins. Give some, such as {"sex": {"F": 510, "M": 490}}.')
    return [_checked(_long_form(margin, variables), available) for variables, margin in given]


def _long_form(margin: Any, variables: list[str]) -> pd.DataFrame:
    """A column for each variable, and then one of numbers."""
    if isinstance(margin, xr.DataArray):
        if bare := [dim for dim in margin.dims if dim not in margin.indexes]:
            raise DataError(f"The targets have no labels on {bare[0]!r}. Label them: order is never assumed.")
        margin = margin.to_series()
    elif isinstance(margin, Mapping):
        margin = pd.Series(list(margin.values()), pd.Index(list(margin)))
    elif isinstance(margin, pd.DataFrame) and margin.index.name and margin.columns.name:  # as crosstab makes it
        margin = margin.unstack().swaplevel()
    if isinstance(margin, pd.Series):
        return _from_series(margin, variables)
    if not hasattr(margin, "columns") and not hasattr(margin, "collect_schema"):
        raise DataError(
            f"Targets must have labels, as a dict, a Series, a DataArray or a frame, but found {type(margin).__name__}."
        )
    return _from_frame(margin, variables)


def _from_series(margin: pd.Series, variables: list[str]) -> pd.DataFrame:
    names = list(margin.index.names)
    if not variables and None in names:
        raise DataError('A margin does not say which column it is for. Give it by name: {"sex": targets}.')
    if variables and len(variables) != len(names):
        raise DataError(
            f"The targets for {listing(variables)} have labels of {plural(len(names), 'part')}. A joint margin is "
            'like {("sex", "age"): {("F", "18-34"): 120, ...}}.'
        )
    matched = [match_name(name, variables) for name in names]
    if variables:
        names = variables if None in matched else matched
    levels = margin.index.set_names(names).to_frame(index=False)
    return pd.concat([levels, margin.reset_index(drop=True).rename("target")], axis=1)


def _from_frame(margin: Any, variables: list[str]) -> pd.DataFrame:
    if isinstance(margin, pd.DataFrame) and None not in margin.index.names and margin.index.name != "line":
        margin = margin.reset_index()
    names = columns.column_names(margin)
    keys = [find_name(name, names, "column of targets") for name in variables] or names[:-1]
    if not keys or len(rest := [name for name in names if name not in keys]) != 1:
        raise DataError(
            f"A frame of targets needs a column for each variable and one of numbers, but has {listing(names)}."
        )
    return columns.select(margin, [*keys, *rest])


def _checked(table: pd.DataFrame, available: Sequence[Any]) -> Targets:
    levels = table.iloc[:, :-1].reset_index(drop=True)
    levels.columns = [find_name(name, available, "respondents' column") for name in levels.columns]
    name = " × ".join(map(str, levels.columns))
    if levels.isna().any(axis=None) or levels.columns.has_duplicates:
        raise DataError(f"Each target of {name} needs one label for each variable. Give missing values a name.")
    given = table.iloc[:, -1].set_axis(pd.Index(levels.astype(str).agg(", ".join, axis=1) if len(levels) else []))
    targets = Targets(levels, columns.numbers(given.rename(f"targets of {name}"), negative=False))
    if (gaps := np.isnan(targets.values)).any():
        raise DataError(f"The target for {targets.cell(gaps.argmax())} is missing. Give one; it may be 0.")
    if not targets.values.any():
        raise DataError(f"No target of {name} is positive. Correct them, or leave that margin out.")
    return targets


def common_codes(targets: pd.Series, labels: Any) -> tuple[Ints, Ints]:
    """Number the levels of a column of targets, and give some other labels the numbers of those that they match.

    A label that matches none gets a number of its own.
    """
    of_targets, levels = pd.factorize(columns.plain_labels(targets))
    of_labels, others = pd.factorize(columns.plain_labels(labels))

    # Targets that are intervals of pandas have become text, which no longer says all that they did.
    as_given = targets.iloc[np.unique(of_targets, return_index=True)[1]]
    are_intervals = isinstance(as_given.iloc[0], pd.Interval) and others.dtype.kind in "iuf"
    places = match_levels(others, as_given if are_intervals else levels, str(targets.name))
    places = np.where(places >= 0, places, len(levels) + np.arange(len(others)))
    return of_targets, places[of_labels]


def places_in(targets: Targets, factors: Mapping[str, columns.Factor]) -> Ints:
    """The target that each row of some factors counts towards, or −1 if it has none."""
    count, of_targets, of_rows = len(targets.values), [], []
    for name in targets.variables:
        theirs, ours = common_codes(targets.levels[name], factors[name].labels)
        of_targets.append(theirs)
        of_rows.append(ours[factors[name].codes])
    if len(of_rows) == 1:
        combinations = np.concatenate([of_targets[0], of_rows[0]])
    else:
        joined = [np.concatenate(pair) for pair in zip(of_targets, of_rows, strict=True)]
        combinations = columns.patterns(joined, len(joined[0]))[0]
    if (again := pd.Index(combinations[:count]).duplicated()).any():
        raise DataError(f"There is more than one target for {targets.cell(again.argmax())}. Give each level once.")
    # Codes are given in order of first appearance, so those of the targets are their places.
    return np.where(combinations[count:] < count, combinations[count:], -1)
