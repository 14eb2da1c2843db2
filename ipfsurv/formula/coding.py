"""From a formula and columns to a design, and from the design's parameters back to named coefficients."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, product
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ipfsurv.cube import columns as checks
from ipfsurv.cube.dimension import Dimension
from ipfsurv.errors import DataError, ModelError, SizeError, listing, show, unknown
from ipfsurv.formula.parsing import Formula, Term, Word, term_columns, term_text
from ipfsurv.formula.transforms import Columns, Levels, Transform
from ipfsurv.io.options import match_name
from ipfsurv.solvers.arrays import Floats, Ints, Mask
from ipfsurv.solvers.regression.design import Data, Design

INTERCEPT = "Intercept"
MAX_PARAMETERS = 20_000_000
"""Each needs a name and several numbers."""

_Entries = tuple[Ints, Ints, Floats, int, int]
"""A small sparse matrix: rows, columns, values and shape."""


def as_frame(at: Any) -> Any:
    """A dict of values, or of lists of values, as a table."""
    if not isinstance(at, Mapping | pd.Series):
        return at
    try:
        return pd.DataFrame(dict(at), index=None if any(np.ndim(value) for value in dict(at).values()) else [0])
    except ValueError as error:
        raise DataError(f"at= is not a table: {error}.") from error


class Numeric:
    """A numeric word. Inside the solvers it is (value − centre) / scale, by the median and a robust spread."""

    def __init__(self, word: Word, columns: Columns, centred: bool, name_rows: Callable[[Mask], str]) -> None:
        self.word = word
        self.transform = None if word.tree is None else Transform(word.text, word.tree)
        values = self.raw(columns)
        if self.transform is not None and (bad := ~np.isfinite(values).all(axis=0)).any():
            raise DataError(
                f"{word.text} is {show(values[:, bad][0, 0])} at {name_rows(np.asarray(bad))}. Change the transform."
            )
        sample = values[:, :: values.shape[1] // 2001 + 1]
        middle = np.sort(sample, axis=1)[:, sample.shape[1] // 2]
        spread = np.array([_spread(*column) for column in zip(sample, values, middle, strict=True)])
        self.centre = middle if centred else np.zeros(len(middle))
        self.scale = spread if centred else np.maximum(spread, np.abs(middle))
        name = word.key if word.tree is None else word.text
        self.names = [name] if len(values) == 1 else [f"{name}[{i + 1}]" for i in range(len(values))]

    def raw(self, columns: Columns) -> Floats:
        if self.transform is not None:
            return self.transform(columns)
        column: Any = columns[self.word.key]
        values: Any = column.numbers() if isinstance(column, Levels) else column
        return np.atleast_2d(values)

    def standardise(self, raw: Floats) -> Floats:
        values = raw - self.centre[:, None]
        values *= 1 / self.scale[:, None]
        return values


def _spread(sample: Floats, values: Floats, middle: float) -> float:
    """Not the largest distance, which may be an outlier's; nor the median, which for a spline may be nearly zero."""
    distances = np.abs(sample - middle)
    distances = np.sort(distances[distances > 0])
    spread = distances[len(distances) * 9 // 10] if len(distances) else np.abs(values - middle).max()
    return float(spread if spread > 1e-13 * abs(middle) else abs(middle) or 1.0)


class Coding:
    """`dims` are the categorical columns, in the order of a table's axes; `used` marks their levels that have data.

    With `baseline`, a set of columns, there is no intercept and no term of those columns alone: a Cox model.
    """

    def __init__(
        self,
        formula: Formula,
        dims: Mapping[str, Dimension],
        columns: Columns,
        name_rows: Callable[[Mask], str],
        *,
        used: Mapping[str, Mask] | None = None,
        baseline: Sequence[set[str]] | None = None,
        centred: bool = True,
    ) -> None:
        self.formula, self.dims = formula, dims
        self.used = {name: np.ones(len(dim), bool) for name, dim in dims.items()} | dict(used or {})
        spanned = formula.without_redundant_margins()
        self.terms = [t for t in spanned if baseline is None or not any(term_columns(t) <= free for free in baseline)]
        words = list(dict.fromkeys(word for term in self.terms for word in term))
        self.factors = sorted((word for word in words if word.factor), key=lambda word: list(dims).index(word.key))
        present = {frozenset(term) for term in spanned}
        self.numerics = [
            Numeric(w, columns, centred and all(frozenset(t) - {w} in present for t in spanned if w in t), name_rows)
            for w in words
            if not w.factor
        ]
        self.words = [*self.factors, *(numeric.word for numeric in self.numerics)]
        sizes = [len(dims[word.key]) for word in self.factors] + [len(numeric.names) for numeric in self.numerics]
        terms = [self.indices(term) for term in self.terms]
        plain = [term for term in terms if all(v < len(self.factors) for v in term)]
        mixed = [term for term in terms if term not in plain]
        if baseline is None:
            absorbed = max(plain, key=lambda term: (prod(sizes[v] for v in term), len(term)))
            plain = [absorbed, *(term for term in plain if not set(term) <= set(absorbed))]
        self.design = Design(tuple(sizes), len(self.factors), (*plain, *mixed), absorbs=baseline is None)
        if self.design.width > MAX_PARAMETERS:
            largest = max(self.terms, key=lambda term: prod(sizes[v] for v in self.indices(term)))
            raise SizeError(
                f"The model has {self.design.width:,} parameters; the limit is {MAX_PARAMETERS:,}. Its largest term is "
                f"{term_text(largest)}. Is an id or a continuous column being read as a factor?"
            )

    def indices(self, term: Term) -> tuple[int, ...]:
        return tuple(sorted(map(self.words.index, term)))

    def raw(self, columns: Columns) -> dict[int, Any]:
        """Codes and values before standardising, for the variables whose columns are given."""
        levels: Any = columns
        found = {v: levels[word.key].codes for v, word in enumerate(self.factors) if word.key in columns}
        for v, numeric in enumerate(self.numerics, len(self.factors)):
            if set(numeric.word.columns) <= set(columns):
                found[v] = numeric.raw(columns)
        return found

    def standardise(self, raw: Mapping[int, Any], rows: Any = slice(None)) -> Data:
        first = len(self.factors)
        return {v: x[rows] if v < first else self.numerics[v - first].standardise(x[:, rows]) for v, x in raw.items()}

    def data(self, columns: Columns) -> Data:
        raw = self.raw(columns)
        for v, values in raw.items():
            if not np.isfinite(values).all():
                raise DataError(f"{self.words[v].text} is not a finite number at the values asked for.")
        return self.standardise(raw)

    def read(self, at: Any, names: Sequence[str]) -> tuple[dict[str, Levels | Floats], pd.Index]:
        """Covariates at which to predict."""
        if absent := [name for name in names if match_name(name, checks.column_names(at)) is None]:
            raise DataError(
                f"The prediction needs a value of {listing(absent)}, but has {listing(checks.column_names(at))}."
            )
        frame = checks.select(at, names)
        if frame.shape[0] == 0:
            raise DataError("at= has no rows.")
        found: dict[str, Levels | Floats] = {}
        for name in names:
            checks.refuse(frame[name], frame[name].isna().to_numpy(), "needs a value for a prediction", "Fill it in.")
            if name in self.dims:
                codes, labels = pd.factorize(frame[name])
                found[name] = Levels(self.dims[name], np.array([*map(self.dims[name].position, labels)])[codes])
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

    def coefficients(self, reference: Mapping[str, Any] | None = None) -> "Contrasts":
        """Each coefficient is a contrast in its own variables, with the others at their reference level or at 0."""
        references = self.references(reference)
        labels, contrasts, bases = (
            zip(*(self._variable(v, references) for v in range(len(self.words))), strict=True)
            if self.words
            else ((), (), ())
        )
        names: list[str] = []
        starts: dict[tuple[int, ...], int] = {}
        owners: list[int] = []
        for place, term in enumerate(self.terms):
            variables = self.indices(term)
            written = [variables.index(self.words.index(word)) for word in term]
            starts[variables] = len(names)
            names += [":".join(c[i] for i in written) or INTERCEPT for c in product(*(labels[v] for v in variables))]
            owners += [place] * (len(names) - len(owners))
        parts: list[tuple[Ints, Ints, Floats, Mask]] = [
            (np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.zeros(0, bool))
        ]
        for t, inner in enumerate(self.design.terms):
            for variables in (part for n in range(len(inner) + 1) for part in combinations(inner, n) if part in starts):
                skips = [self.design.skips(t) * (v < len(self.factors)) for v in inner]
                rows, across, values, *_ = _kron([contrasts[v] if v in variables else bases[v] for v in inner], skips)
                own = np.full(len(rows), variables == inner)
                parts.append((rows + starts[variables], across + self.design.starts[t], values, own))
        rows, across, values, own = map(np.concatenate, zip(*parts, strict=True))
        matrix = sparse.csr_array((values, (rows, across)), shape=(len(names), self.design.width))
        return Contrasts(pd.Index(names, name="name"), matrix, np.array(owners, int), (rows[own], across[own]))

    def _variable(self, v: int, references: Mapping[str, int]) -> tuple[list[str], _Entries, _Entries]:
        """The names of a variable's coefficients, the contrasts that give them, and its value at the reference."""
        size = self.design.sizes[v]
        if v >= len(self.factors):
            numeric, each = self.numerics[v - len(self.factors)], np.arange(size)
            base = (each * 0, each, -numeric.centre / numeric.scale, 1, size)
            return numeric.names, (each, each, 1 / numeric.scale, size, size), base
        name = self.factors[v].key
        reference, names = references[name], self.dims[name].names()
        others = np.flatnonzero(self.used[name] & (np.arange(size) != reference))
        rows, across = np.tile(np.arange(len(others)), 2), np.append(others, np.full(len(others), reference))
        contrast = (rows, across, np.repeat([1.0, -1.0], len(others)), len(others), size)
        return (
            [f"{name}[{names[i]}]" for i in others],
            contrast,
            (np.zeros(1, int), np.array([reference]), np.ones(1), 1, size),
        )


def _kron(matrices: Sequence[_Entries], skips: Sequence[int]) -> _Entries:
    """The Kronecker product, after each matrix has lost its first `skips` columns."""
    rows, across, values, height, width = np.zeros(1, int), np.zeros(1, int), np.ones(1), 1, 1
    for (down, over, entries, tall, wide), skip in zip(matrices, skips, strict=True):
        kept = (over >= skip) & (entries != 0)
        rows = np.add.outer(rows * tall, down[kept]).ravel()
        across = np.add.outer(across * (wide - skip), over[kept] - skip).ravel()
        values, height, width = np.outer(values, entries[kept]).ravel(), height * tall, width * (wide - skip)
    return rows, across, values, height, width


@dataclass(frozen=True, eq=False)
class Contrasts:
    """Named linear functions of the parameters. `terms` places each in `Coding.terms`; `own` pairs it with the
    parameters of that term."""

    names: pd.Index
    matrix: sparse.csr_array
    terms: Ints
    own: tuple[Ints, Ints]

    def resting_on(self, parameters: Mask) -> Mask:
        return np.bincount(self.own[0], parameters[self.own[1]], len(self.names)) > 0
