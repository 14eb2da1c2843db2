"""The targets of `rake_weights`, and each respondent's place in them."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.assumed import assume
from ipfsurv.errors import DataError, listing, plural, show
from ipfsurv.grouped.cross_forms import is_frame, is_matrix, long_frame, read_cross_table
from ipfsurv.grouped.cross_table import CrossTable
from ipfsurv.grouped.cross_totals import without_totals
from ipfsurv.io import columns
from ipfsurv.labels.matching import match_labels, match_levels
from ipfsurv.labels.names import find_name, match_name
from ipfsurv.raking.binding import names_by_key, with_keys
from ipfsurv.solvers.arrays import Floats, Ints, Mask
from ipfsurv.types import Frame, TableMargins


@dataclass(frozen=True, eq=False)
class Targets:
    """These are the targets of one margin."""

    levels: pd.DataFrame
    """This has a column for each variable, named as in the respondents' frame, and a row for each target."""
    values: Floats
    are_counts: bool = False
    """This says that they are known to be counts, whatever they add up to."""

    @property
    def variables(self) -> list[str]:
        return list(self.levels.columns)

    @property
    def name(self) -> str:
        return " × ".join(self.variables)

    def cell(self, place: Any) -> str:
        return ", ".join(f"{name}={show(labels.iloc[place])}" for name, labels in self.levels.items())

    def only(self, chosen: Mask) -> "Targets":
        return Targets(self.levels[chosen].reset_index(drop=True), self.values[chosen], self.are_counts)


def read_targets(margins: TableMargins, rows: Frame) -> list[Targets]:
    """Read margins in any form, and name their variables as the respondents' `rows` do."""
    keyed = with_keys(margins)
    if not keyed:
        raise DataError('There are no margins. Give some, such as {"sex": {"F": 510, "M": 490}}.')
    return [_read_margin(margin, columns.named(key or ()), rows) for key, margin in keyed]


def _read_margin(margin: Any, key: list[str], rows: Frame) -> Targets:
    what = f"the targets of {' × '.join(key)}" if key else "the targets"
    available = columns.column_names(rows)
    is_long = is_frame(margin) and not is_matrix(margin, [*key, *available])
    table = read_cross_table(margin, what, value=_column_of_numbers(margin, key, what) if is_long else None)
    _check_labelled(table, margin)

    variables = [find_name(name, available, "respondents' column") for name in _variables(table, key, available)]
    if len(set(variables)) < len(variables):
        raise DataError(f"A margin has a variable twice, among {listing(variables)}. Give each once.")

    def is_level(label: str) -> bool:
        frame = columns.select(rows, variables)
        return any(match_labels([label], column.dropna().unique())[0] >= 0 for _, column in frame.items())

    table = without_totals(table, f"the targets of {' × '.join(variables)}", is_level)[0].as_list()
    levels = table.labels_at(np.arange(len(table.values))).set_axis(variables, axis=1)
    targets = Targets(levels, columns.numbers(pd.Series(table.values, name=what), negative=False))

    gaps = np.isnan(targets.values)
    if gaps.any():
        raise DataError(f"The target for {targets.cell(gaps.argmax())} is missing. Give one; it may be 0.")
    if not targets.values.any():
        raise DataError(f"No target of {targets.name} is positive. Correct them, or leave that margin out.")
    return targets


def _column_of_numbers(margin: Any, key: list[str], what: str) -> Hashable:
    """Find the numbers of a long frame. They are last; or under a key, in the column that is not a variable."""
    names = list(long_frame(margin, what).columns)
    if not key:
        return names[-1]

    labels = [find_name(name, names, "column of targets") for name in key]
    rest = [name for name in names if name not in labels]
    if len(rest) != 1:
        raise DataError(
            f"A frame of targets needs a column for each variable and one of numbers, but has {listing(names)}."
        )
    return rest[0]


def _check_labelled(table: CrossTable, margin: Any) -> None:
    if all(axis.is_plain for axis in table.axes):
        raise DataError(
            f"Targets must have labels, as a dict, a Series, a DataArray or a frame of labels and numbers, but found "
            f"{type(margin).__name__}."
        )
    for axis in table.axes:
        if axis.labels is None:
            raise DataError(f"The targets have no labels on {axis.name!r}. Label them: order is never assumed.")


def _variables(table: CrossTable, key: list[str], available: Sequence[Hashable]) -> list[Hashable]:
    """Name the axes of a margin, from its own names and its key. An axis with a name in the key keeps it."""
    own = [axis.name for axis in table.axes]
    if not key:
        if None in own:
            raise DataError('A margin does not say which column it is for. Give it by name: {"sex": targets}.')
        return own

    if len(key) != len(own):
        raise DataError(
            f"The targets for {listing(key)} have labels of {plural(len(own), 'part')}. A joint margin is like "
            '{("sex", "age"): {("F", "18-34"): 120, ...}}.'
        )

    names = names_by_key(own, key)
    for name, given in zip(names, own, strict=True):
        if given in available and match_name(given, key) is None:
            assumed = f"The targets that are labelled by {given!r} are taken as those of {name!r}"
            assume(assumed, "their key says so", "the same name in both", warning=True)
    return names


def common_codes(targets: pd.Series, labels: Any) -> tuple[Ints, Ints]:
    """Number the levels of a column of targets, and give some other labels the numbers of those that they match.

    A label that matches none gets a number of its own.
    """
    of_targets, levels = pd.factorize(columns.plain_labels(targets))
    of_labels, others = pd.factorize(columns.plain_labels(labels))

    places = match_levels(others, levels, str(targets.name))
    places = np.where(places >= 0, places, len(levels) + np.arange(len(others)))
    return of_targets, places[of_labels]


def numbered_together(targets: Targets, factors: Mapping[str, columns.Factor]) -> Ints:
    """Number the targets, and after them the rows of some factors, by their combinations of those factors' levels."""
    codes = []
    for name, factor in factors.items():
        of_targets, of_levels = common_codes(targets.levels[name], factor.labels)
        codes.append(np.concatenate([of_targets, of_levels[factor.codes]]))
    return codes[0] if len(codes) == 1 else columns.patterns(codes, len(codes[0]))[0]


def places_in(targets: Targets, factors: Mapping[str, columns.Factor]) -> Ints:
    """Return the target that each row of some factors counts towards, or −1 if it has none."""
    combinations = numbered_together(targets, {name: factors[name] for name in targets.variables})

    count = len(targets.values)
    again = pd.Index(combinations[:count]).duplicated()
    if again.any():
        raise DataError(f"There is more than one target for {targets.cell(again.argmax())}. Give each level once.")

    # Codes are given in order of first appearance, so those of the targets are their places.
    return np.where(combinations[count:] < count, combinations[count:], -1)
