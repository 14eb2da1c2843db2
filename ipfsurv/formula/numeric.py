"""A numeric word of a formula: its values, and the scale on which the solvers see them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ipfsurv.errors import DataError, show
from ipfsurv.formula.parsing import Word
from ipfsurv.formula.transforms import Columns, Levels, Transform
from ipfsurv.solvers.arrays import Floats, Mask

_SAMPLE = 2001
"""Rows from which a centre and a scale are taken. Neither changes a result."""
_NEARLY_DEPENDENT = 1e-3
"""A word that earlier ones leave less than this share of, such as a power of the calendar year, is fitted as what they
leave. Otherwise the information, which squares that share, would lose it."""
_ROUNDING = 1e-13
"""Relative to the size of some values, the least that is taken for a real difference between them."""


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows from which a word learns its knots and its scale."""

    columns: Columns
    counts: Floats | None
    """How many people each stands for, or None for one each."""
    name_rows: Callable[[Mask], str]


class Numeric:
    """Inside the solvers a word is (value − centre) / scale, by the median and a robust spread.

    Its value there is less a multiple of each of its `parts`, if it has any, among the `earlier` words.
    """

    def __init__(self, word: Word, sample: Sample, earlier: Sequence["Numeric"], centred: bool) -> None:
        self.word = word
        self.transform = None if word.tree is None else Transform(word.text, word.tree)
        if self.transform is None:
            values = self.raw(sample.columns)
        else:
            values = self.transform.learn(sample.columns, sample.counts)
            if (bad := ~np.isfinite(values).all(axis=0)).any():
                where = sample.name_rows(np.asarray(bad))
                raise DataError(f"{word.text} is {show(values[:, bad][0, 0])} at {where}. Change the transform.")
        some = slice(None, None, values.shape[1] // _SAMPLE + 1)
        few = {name: sample.columns[name][some] for name in word.columns}
        self.parts = _parts(values[0, some], earlier, few) if earlier and len(values) == 1 else []
        if self.parts:
            values = self.reduced(sample.columns)
        middle = np.sort(values[:, some], axis=1)[:, values[:, some].shape[1] // 2]
        spread = np.array([_spread(*column) for column in zip(values[:, some], values, middle, strict=True)])
        self.centre = middle if centred else np.zeros(len(middle))
        self.scale = spread if centred else np.maximum(spread, np.abs(middle))
        name = word.key if word.tree is None else word.text
        self.names = [name] if len(values) == 1 else [f"{name}[{i + 1}]" for i in range(len(values))]

    def raw(self, columns: Columns) -> Floats:
        """As written: columns × rows."""
        if self.transform is not None:
            return self.transform(columns)
        column: Any = columns[self.word.key]
        values: Any = column.numbers() if isinstance(column, Levels) else column
        return np.atleast_2d(values)

    def reduced(self, columns: Columns) -> Floats:
        values = self.raw(columns)
        for part, multiple in self.parts:
            values = values - multiple * part.reduced(columns)
        return values

    def standardise(self, reduced: Floats) -> Floats:
        values = reduced - self.centre[:, None]
        values *= 1 / self.scale[:, None]
        return values


def _parts(values: Floats, earlier: Sequence[Numeric], columns: Columns) -> list[tuple[Numeric, float]]:
    """The earlier words and their multiples, if they leave very little of these values, but more than rounding."""
    basis = np.vstack([np.ones(len(values)), *(other.standardise(other.reduced(columns)) for other in earlier)]).T
    if not np.isfinite(basis).all():
        return []
    deviations = values - values.mean()
    weights = np.linalg.lstsq(basis, deviations, rcond=1e-6)[0]
    multiples = [float(weight / other.scale[0]) for weight, other in zip(weights[1:], earlier, strict=True)]
    size = np.abs(values).max()
    size += sum(abs(m) * np.abs(other.raw(columns)).max() for m, other in zip(multiples, earlier, strict=True))
    if _ROUNDING * size < np.std(deviations - basis @ weights) < _NEARLY_DEPENDENT * np.std(deviations):
        return list(zip(earlier, multiples, strict=True))
    return []


def _spread(sample: Floats, values: Floats, middle: float) -> float:
    """Not the largest distance, which may be an outlier's; nor the median, which for a spline may be nearly zero."""
    distances = np.abs(sample - middle)
    distances = np.sort(distances[distances > 0])
    spread = distances[len(distances) * 9 // 10] if len(distances) else np.abs(values - middle).max()
    return float(spread if spread > _ROUNDING * abs(middle) else abs(middle) or 1.0)
