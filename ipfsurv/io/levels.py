"""The levels of a column: their order, several spellings of one, and those that mark rows of totals."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.errors import listing, plural, warn
from ipfsurv.io.distinct import Distinct
from ipfsurv.io.labels import interval_order
from ipfsurv.io.numbers import NUMBER

_TOTAL = re.compile(r"((grand|sub)[ -]?)?totals?( .{1,40})?:?|.{1,40} total|sum|overall|(ins)?gesamt|summe", re.I)
_EVERYONE = re.compile(r"all( \w+){0,2}|both( \w+)?|persons|combined", re.I)


def level_key(label: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split())


def _natural(label: Any) -> list[Any]:
    parts = re.split(r"([0-9]{1,18})", str(label))
    return [[int(part) if i % 2 else part for i, part in enumerate(parts)], str(label)]


def in_order(labels: Sequence[Any]) -> list[Any]:
    """Numbers by value, interval labels by interval, and other text with 2 before 10."""
    if any(isinstance(label, str) for label in labels):
        return interval_order(labels) or sorted(labels, key=_natural)
    try:
        return sorted(labels)
    except TypeError:
        return sorted(labels, key=_natural)


def lookalikes(labels: Iterable[Any]) -> list[list[str]]:
    """Groups of labels that differ only by case or spaces."""
    groups = defaultdict(list)
    for label in labels:
        if isinstance(label, str):
            groups[level_key(label)].append(label)
    return [group for group in groups.values() if len(group) > 1]


class Spellings:
    """Gives each level of a column its commonest spelling. The choices hold from one part of a file to the next."""

    def __init__(self) -> None:
        self._chosen: dict[str, str] = {}
        self._unlisted: Iterable[str] | None = None
        """The labels of a first part that needed no merging. A column of ids is listed only if more parts follow."""

    def merged(self, cells: Distinct, column: str) -> pd.Series:
        values = cells.values
        if not self._chosen and self._unlisted is None and _in_one_case(values):
            self._unlisted = values
            return values
        if self._unlisted is not None:
            self._chosen, self._unlisted = {level_key(label): label for label in self._unlisted}, None
        changes = {}
        codes, labels = pd.factorize(values)
        rows = np.bincount(codes, cells.counts()) if len(labels) else np.zeros(0)
        for label in labels[np.argsort(-rows, kind="stable")].tolist():
            if (usual := self._chosen.setdefault(level_key(label), label)) != label:
                changes[label] = usual
        if not changes:
            return values
        warn(
            f"Column {column!r} has levels that differ only by case or spaces: {listing(changes)} read as "
            f"{listing(dict.fromkeys(changes.values()))}. To keep them apart, pass text=[{column!r}] (--text)."
        )
        return values.mask(values.isin(changes), values.map(changes))


def _in_one_case(values: pd.Series) -> bool:
    """Whether all are ASCII without spaces, and without capitals or without small letters: then none are alike."""
    return not (values.str.contains("[^!-`{-~]").any() and values.str.contains("[^!-@[-~]").any())


def could_hold_totals(labels: pd.Series) -> bool:
    """A quick look, which spares most columns the arithmetic of `total_rows`."""
    suspects = labels[labels.str.contains("(?i)total|sum|all|gesamt|both|persons|combined")]
    return any(_marks_total(label) for label in suspects.unique())


def _marks_total(label: str) -> bool:
    return bool(_TOTAL.fullmatch(label.strip()) or _EVERYONE.fullmatch(label.strip()))


def total_rows(labels: pd.Series, amounts: Iterable[Any]) -> np.ndarray:
    """The rows whose label marks a total of the others. Warns of them, and of a "Total" that is kept as a level.

    A total is known by being the only word among numbers or intervals, or by some amount that adds up.
    """
    distinct = [label for label in labels.dropna().unique() if isinstance(label, str)]
    named = [label for label in distinct if _marks_total(label)]
    rows = labels.isin(named).to_numpy(bool)
    others = [label for label in labels.dropna().unique() if label not in named] if named else []
    if not others:
        return np.zeros(len(labels), bool)
    plain = [label for label in named if _TOTAL.fullmatch(label.strip())]
    ordered = all(re.fullmatch(NUMBER, str(label)) for label in others) or interval_order(others)
    columns = [np.nan_to_num(np.asarray(amount, float), posinf=0, neginf=0) for amount in amounts]

    def adds_up(label: str) -> bool:
        own = labels.isin([label]).to_numpy(bool)
        sums = [(column[own].sum(), column[~rows].sum()) for column in columns]
        return 2 * own.sum() <= (~rows).sum() and any(rest and abs(total / rest - 1) < 2e-3 for total, rest in sums)

    totals = named if ordered else [label for label in named if adds_up(label)]
    rows = labels.isin(totals).to_numpy(bool)
    if totals:
        warn(f"Left out {plural(rows.sum(), 'row')} of totals, marked {listing(totals)} in column {labels.name!r}.")
    if kept := [label for label in plain if label not in totals]:
        warn(
            f"Column {labels.name!r} has the level {listing(kept)}. It does not add up to the other rows, so it is "
            "kept as a level of its own. If it is a total, remove those rows."
        )
    return rows
