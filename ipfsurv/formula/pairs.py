"""The factors that `diag(a, b)` and `symm(a, b)` derive from two others, whose levels are matched by label."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from ipfsurv.cube.dimension import Dimension
from ipfsurv.errors import ModelError, listing
from ipfsurv.formula.parsing import Formula, Word, term_columns, term_text
from ipfsurv.formula.transforms import Entries, codes_of
from ipfsurv.solvers.arrays import Floats, Ints, Mask

OFF_DIAGONAL = "off the diagonal"


@dataclass(frozen=True, eq=False)
class Pairing:
    """A factor on the cells of a two-way table."""

    word: Word
    names: list[str]
    """Of its levels."""
    codes: Ints
    """The level of each cell: the first column's levels × the second's."""
    used: Mask
    """The levels that have data."""
    order: Ints
    """The used levels, from the best to take as a reference to the worst."""
    notes: list[str]
    """Of labels that may have been meant to match."""

    @classmethod
    def of(cls, word: Word, dims: Mapping[str, Dimension]) -> "Pairing":
        a, b = (dims[name] for name in word.columns)
        rows, columns, labels = _matched(a, b)
        notes = _check_shared(word, rows, columns, labels)
        low, high = np.minimum.outer(rows, columns), np.maximum.outer(rows, columns)
        if word.pairing == "diag":
            kinds, codes = np.unique(np.where(low == high, low, -1), return_inverse=True)
            names = [OFF_DIAGONAL if kind < 0 else labels[kind] for kind in kinds]
            order = np.arange(len(kinds))
        else:
            kinds, codes = np.unique(low * len(labels) + high, return_inverse=True)
            first, second = np.divmod(kinds, len(labels))
            names = [f"{labels[i]}, {labels[j]}" for i, j in zip(first, second, strict=True)]
            order = np.argsort(second - first, kind="stable")
        return cls(word, names, codes.reshape(low.shape), np.ones(len(names), bool), order, notes)

    def totals(self, entries: Iterable[Entries]) -> Floats:
        """The sum of some entries in each level."""
        totals = np.zeros(len(self.names))
        for _, columns, sizes in entries:
            first, second = (codes_of(columns[name]) for name in self.word.columns)
            totals += np.bincount(self.codes[first, second], sizes, len(totals))
        return totals

    def with_data(self, deaths: Floats, exposure: Floats) -> "Pairing":
        """Given the totals of each level. Against a pair that has no deaths, every other would be infinite."""
        order = self.order[exposure[self.order] > 0]
        if self.word.pairing == "symm":
            order = order[np.argsort(deaths[order] == 0, kind="stable")]
        return replace(self, used=exposure > 0, order=order)

    @property
    def reference(self) -> int:
        return int(self.order[0])


def pairings_of(
    formula: Formula,
    dims: Mapping[str, Dimension],
    deaths: Callable[[], Iterable[Entries]],
    exposure: Callable[[], Iterable[Entries]],
) -> list[Pairing]:
    """The factors that a formula derives with `diag` and `symm`. The two functions go through the data."""
    for term in formula.terms if formula.pairs else ():
        for word in term:
            shared = set(word.columns) & term_columns(tuple(set(term) - {word}))
            if word.pairing and shared:
                raise ModelError(
                    f"In {term_text(term)}: {word.text} already depends on {min(shared)!r}. Join the two with +."
                )

    pairings = [Pairing.of(word, dims) for word in formula.pairs]
    return [pairing.with_data(pairing.totals(deaths()), pairing.totals(exposure())) for pairing in pairings]


def _spelling(label: Any) -> str:
    """The same for 1, 1.0 and "1"."""
    whole = isinstance(label, Real) and not isinstance(label, bool) and label % 1 == 0
    return str(int(float(label)) if whole and not isinstance(label, int) else label)


def _matched(a: Dimension, b: Dimension) -> tuple[Ints, Ints, list[str]]:
    """The place of each level of `a`, and of `b`, among the labels of both; and those labels."""
    keys: list[list[Any]]
    if a.intervals is not None and b.intervals is not None:
        keys = [list(zip(span.starts, span.ends, strict=True)) for span in (a.intervals, b.intervals)]
    else:
        keys = [[_spelling(label) for label in dim.labels] for dim in (a, b)]
    labels: dict[Any, str] = {}
    for key, name in zip(keys[0] + keys[1], a.names() + b.names(), strict=True):
        labels.setdefault(key, name)
    places = {key: place for place, key in enumerate(labels)}
    rows, columns = (np.array([places[key] for key in own]) for own in keys)
    return rows, columns, list(labels.values())


def _check_shared(word: Word, rows: Ints, columns: Ints, labels: list[str]) -> list[str]:
    """Refuses columns with no label in common. Gives a note if each has one that the other lacks."""
    only_a, only_b = ([labels[i] for i in np.setdiff1d(*sides)] for sides in ((rows, columns), (columns, rows)))
    if not (only_a and only_b):
        return []
    a, b = word.columns
    found = (
        f"{word.text} matches levels by label. Only {a!r} has {listing(only_a)}, and only {b!r} has {listing(only_b)}."
    )
    if len(only_a) == len(rows):
        raise ModelError(f"{found} None is shared: give the same category the same label in both.")
    return [f"{found} If any of those are one category, give them one label."]
