"""From a formula and columns to a design."""

from collections.abc import Callable, Collection, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.cube.dimension import Dimension
from ipfsurv.errors import DataError, ModelError, SizeError, listing, show, silenced, unknown
from ipfsurv.formula.pairs import Pairing
from ipfsurv.formula.parsing import Formula, Term, Word, term_columns, term_text
from ipfsurv.formula.transforms import Columns, Levels, Scores, Transform
from ipfsurv.io import columns as checks
from ipfsurv.labels.names import match_name
from ipfsurv.solvers.arrays import Floats, Ints, Mask
from ipfsurv.solvers.regression.design import Data, Design


def _is_measured(dim: Dimension, column: pd.Series) -> bool:
    """Whether both are numbers, so that a value can lie between two levels."""
    return (dim.intervals is not None or dim.labels.dtype.kind in "iuf") and column.dtype.kind in "iuf"


def lies_between(dim: Dimension, column: pd.Series) -> bool:
    """Whether any value is a number that names no level. An interval is named by its start."""
    if not _is_measured(dim, column):
        return False
    levels, span = dim.labels.to_numpy(float), dim.intervals
    if span is not None and span.risk_sets:
        levels = span.breaks
    return not np.isin(checks.numbers(column, infinite=True), levels).all()


def place(dim: Dimension, column: pd.Series, *, exact: bool, by_level: bool) -> Levels:
    """A number is in the interval that holds it. With `exact`, functions of the dimension also get the number itself.

    If nothing needs it `by_level`, as a factor does, an exact number may be outside every level.
    """
    if not _is_measured(dim, column) or (dim.intervals is None and (by_level or not exact)):
        codes, labels = pd.factorize(column)
        return Levels(dim, np.array([*map(dim.position, labels)])[codes])
    values = checks.numbers(column, infinite=not exact)
    if dim.intervals is None:
        return Levels(dim, dim.labels.astype(float).get_indexer(values).clip(0), values)
    codes, outside = _holding(dim, values, exact)
    if by_level or not exact:
        reach = f"{show(dim.intervals.starts.min())} to {show(dim.intervals.ends.max())}"
        checks.refuse(column, outside, f"must be within the model's intervals, which run from {reach}")
    return Levels(dim, codes, values if exact else None)


def _holding(dim: Dimension, values: Floats, exact: bool) -> tuple[Ints, Mask]:
    """The interval of each value, and which are in none. A break opens an interval, but a death time ends one."""
    assert dim.intervals is not None
    span = dim.intervals.exact if exact else dim.intervals
    order = np.argsort(span.starts)
    side = np.searchsorted(span.starts[order], values, "left" if span.risk_sets and exact else "right")
    codes = order[(side - 1).clip(0)]
    return codes, (values < span.starts[codes]) | (values > span.ends[codes])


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


MAX_PARAMETERS = 20_000_000
"""Each needs a name and several numbers."""


def as_frame(at: Any) -> Any:
    """A dict of values, or of lists of values, as a table."""
    if not isinstance(at, Mapping | pd.Series):
        return at
    try:
        return pd.DataFrame(dict(at), index=None if any(np.ndim(value) for value in dict(at).values()) else [0])
    except ValueError as error:
        raise DataError(f"at= is not a table: {error}.") from error


def wanted_columns(at: Any, names: Sequence[str]) -> pd.DataFrame:
    if absent := [name for name in names if match_name(name, checks.column_names(at)) is None]:
        raise DataError(
            f"The prediction needs a value of {listing(absent)}, but has {listing(checks.column_names(at))}."
        )
    return checks.select(at, names)


class Coding:
    """`dims` are the categorical columns, in the order of a table's axes; `used` marks their levels that have data.

    Knots and means are learnt from the rows of `columns`, each as often as `counts` says. But with `used`, a function
    of one categorical column learns from each used level once, as it does on a cube.

    With `baseline`, a set of columns, there is no intercept and no term of those columns alone: a Cox model.

    The variables of the design are the `factors`, then the `pairings` that only a fit to cells brings, then `numerics`.
    """

    def __init__(
        self,
        formula: Formula,
        dims: Mapping[str, Dimension],
        columns: Columns,
        name_rows: Callable[[Mask], str],
        *,
        used: Mapping[str, Mask] | None = None,
        counts: Floats | None = None,
        baseline: Sequence[set[str]] | None = None,
        centred: bool = True,
        stratify: bool = False,
        pairings: Sequence[Pairing] = (),
    ) -> None:
        self.formula, self.dims = formula, dims
        self.pairings = {pairing.word: pairing for pairing in pairings}
        if unpaired := [word for word in formula.pairs if word not in self.pairings]:
            raise ModelError(
                f"{unpaired[0].text} needs a log-linear fit to a table of factors, not a fit row by row. Make a cube "
                "with from_counts or tabulate, and give that to fit, without risk='excess'."
            )
        self.used = {name: np.ones(len(dim), bool) for name, dim in dims.items()} | dict(used or {})
        own = [t for t in formula.terms if baseline is None or not any(term_columns(t) <= free for free in baseline)]
        spanned = set(formula.without_redundant_margins())
        self.terms = [term for term in own if term in spanned]
        self.redundant = [term for term in own if term not in spanned]
        """Scores that came in with an interaction, and that a factor covers."""
        words = list(dict.fromkeys(word for term in self.terms for word in term))
        plain = (word for word in words if word.factor and not word.pairing)
        self.factors = sorted(plain, key=lambda word: list(dims).index(word.key))
        self.numerics: list[Numeric] = []
        rows = _counted(columns, counts, name_rows)
        crossed = {word for term in own if len(term) > 1 for word in term}
        for word in (word for word in words if not word.factor):
            by_level = used is not None and len(word.columns) == 1 and word.columns[0] in dims
            earlier = self._within(word) if centred and word not in crossed and word.tree is not None else []
            sample = self._used_levels(word.columns[0]) if by_level else rows(word)
            self.numerics.append(Numeric(word, sample, earlier, centred))
        self.words = [*self.factors, *self.pairings, *(numeric.word for numeric in self.numerics)]
        self._places = {word: v for v, word in enumerate(self.words)}
        sizes = [len(dims[word.key]) for word in self.factors] + [len(pairing.names) for pairing in pairings]
        categorical = len(sizes)
        sizes += [len(numeric.names) for numeric in self.numerics]
        terms = [self.indices(term) for term in self.terms]
        if baseline is None:
            self.design = Design.hierarchical(sizes, categorical, terms, stratify=stratify)
        else:
            terms.sort(key=lambda term: any(v >= categorical for v in term))
            self.design = Design(tuple(sizes), categorical, tuple(terms), absorbs=False)
        if self.design.width > MAX_PARAMETERS:
            largest = max(self.terms, key=lambda term: prod(sizes[v] for v in self.indices(term)))
            raise SizeError(
                f"The model has {self.design.width:,} parameters; the limit is {MAX_PARAMETERS:,}. Its largest term is "
                f"{term_text(largest)}. Is an id or a continuous column being read as a factor?"
            )

    def with_more_levels(self, dim: Dimension) -> "Coding":
        """With levels that have no data after those of a dimension, which must not be a factor."""
        longer = copy(self)
        longer.dims = {**self.dims, dim.name: dim}
        longer.used = self.used | {dim.name: np.pad(self.used[dim.name], (0, len(dim) - len(self.dims[dim.name])))}
        return longer

    def _within(self, word: Word) -> list[Numeric]:
        """The main effects so far, of one column each, that use no other data than this word."""
        others = (other for other in self.numerics if set(other.word.columns) <= set(word.columns))
        return [other for other in others if len(other.names) == 1 and (other.word,) in self.terms]

    def _used_levels(self, name: str) -> Sample:
        dim, codes = self.dims[name], np.flatnonzero(self.used[name])
        return Sample({name: Levels(dim, codes)}, None, lambda bad: f"{name} {listing(dim.labels[codes[bad]])}")

    @property
    def scores(self) -> list[Scores]:
        """Those that the formula gives to levels."""
        transforms = [numeric.transform for numeric in self.numerics if numeric.transform is not None]
        return [scores for transform in transforms for scores in transform.scores.values()]

    def indices(self, term: Term) -> tuple[int, ...]:
        return tuple(sorted(self._places[word] for word in term))

    def raw(self, columns: Columns) -> dict[int, Any]:
        """Codes and values before standardising, for the variables whose columns are given."""
        levels: Any = columns
        found = {v: levels[word.key].codes for v, word in enumerate(self.factors) if word.key in columns}
        for v, (word, pairing) in enumerate(self.pairings.items(), len(self.factors)):
            if set(word.columns) <= set(columns):
                found[v] = pairing.codes[tuple(levels[name].codes for name in word.columns)]
        for v, numeric in enumerate(self.numerics, self.design.factors):
            if set(numeric.word.columns) <= set(columns):
                found[v] = numeric.reduced(columns)
        return found

    def standardise(self, raw: Mapping[int, Any], rows: Any = slice(None)) -> Data:
        first = self.design.factors
        return {v: x[rows] if v < first else self.numerics[v - first].standardise(x[:, rows]) for v, x in raw.items()}

    def at_zero(self, count: int) -> Data:
        """Rows with every numeric column at zero, and every factor at its first level."""
        first, sizes = self.design.factors, enumerate(self.design.sizes)
        return self.standardise(
            {v: np.zeros(count, int) if v < first else np.zeros((size, count)) for v, size in sizes}
        )

    def data(self, columns: Columns) -> Data:
        """For a prediction. A function may be NaN at a level without data; anywhere else that is an error."""
        raw = self.raw(columns)
        for v, values in raw.items():
            if np.isfinite(values).all():
                continue
            bad = ~np.isfinite(values).all(axis=0)
            for name in self.words[v].columns:
                if isinstance(column := columns[name], Levels) and column.points is None:
                    bad &= self.used[name][column.codes]
            if bad.any():
                raise DataError(f"{self.words[v].text} is not a finite number at the values asked for.")
            raw[v] = np.where(np.isfinite(values), values, np.nan)
        return self.standardise(raw)

    def raw_to_fit(self, columns: Columns) -> dict[int, Any]:
        """As `raw`. Rows and levels that are out of the model get a harmless value in place of one that is not."""
        with silenced():
            raw = self.raw(columns)
        for v, numeric in enumerate(self.numerics, self.design.factors):
            if v in raw and numeric.transform is not None and not np.isfinite(raw[v]).all():
                raw[v] = np.where(np.isfinite(raw[v]), raw[v], numeric.centre[:, None])
        return raw

    def translated(self, columns: Columns) -> Columns:
        """The columns of another fit to the same data, with levels numbered as they are here."""
        found = {name: columns[name] for name in self.formula.columns if name in columns}
        for name, column in found.items():
            if isinstance(column, Levels) and name in self.dims:
                places = pd.Index(self.dims[name].names()).get_indexer(column.dim.names())
                found[name] = Levels(self.dims[name], places[column.codes])
            elif isinstance(column, Levels):
                found[name] = column.dim.labels.to_numpy(float)[column.codes]
        return found

    @property
    def by_level(self) -> set[str]:
        """The dimensions that have a parameter or a score for each level, and so no value between levels."""
        categorical = {name for word in (*self.factors, *self.pairings) for name in word.columns}
        return categorical | {scores.dim.name for scores in self.scores}

    def between_levels(self, frames: Sequence[Any], names: Sequence[str]) -> set[str]:
        """The dimensions for which any of these frames has a number that names no level."""
        dims = [name for name in names if name in self.dims]
        chosen = [wanted_columns(frame, dims) for frame in frames]
        return {name for name in dims for frame in chosen if lies_between(self.dims[name], frame[name])}

    def read(
        self, at: Any, names: Sequence[str], exact: Collection[str] | None = None
    ) -> tuple[dict[str, Levels | Floats], pd.Index]:
        """Covariates at which to predict.

        The numbers of a dimension in `exact` are points on its scale; those of any other stand for their levels. By
        default a dimension is exact if any of its numbers is between levels, so that no curve mixes the two readings.
        """
        frame = wanted_columns(at, names)
        if frame.shape[0] == 0:
            raise DataError("at= has no rows.")
        exact = self.between_levels([frame], names) if exact is None else exact
        found: dict[str, Levels | Floats] = {}
        for name in names:
            checks.refuse(frame[name], frame[name].isna().to_numpy(), "needs a value for a prediction", "Fill it in.")
            if name in self.dims:
                found[name] = place(self.dims[name], frame[name], exact=name in exact, by_level=name in self.by_level)
            else:
                found[name] = checks.numbers(frame[name])
        return found, frame.index

    def references(self, chosen: Mapping[str, Any] | None) -> dict[str, int]:
        """Each factor's reference level: the one chosen, or the first with data."""
        found = {word.key: int(self.used[word.key].argmax()) for word in self.factors}
        for name, label in (chosen or {}).items():
            if name not in found:
                raise ModelError(unknown("factor", name, found))
            found[name] = self.dims[name].position(label)
        return found


def _counted(columns: Columns, counts: Floats | None, name_rows: Callable[[Mask], str]) -> Callable[[Word], Sample]:
    """For any word, the rows that stand for somebody."""
    if counts is None or counts.all():
        return lambda _: Sample(columns, counts, name_rows)
    kept = np.flatnonzero(counts)

    def name_kept(where: Mask) -> str:
        return name_rows(np.bincount(kept, where, len(counts)) > 0)

    return lambda word: Sample({name: columns[name][kept] for name in word.columns}, counts[kept], name_kept)
