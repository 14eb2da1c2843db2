"""The u-terms of a model on cells: the parts of its log hazard that sum to zero over each of their dimensions."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import reduce
from itertools import combinations
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from ipfsurv.cube.dimension import Dimension, labelled
from ipfsurv.errors import ModelError, SizeError, unknown
from ipfsurv.hazard.cell_fit import CellFit
from ipfsurv.results.summary import Result, Summary, level_names
from ipfsurv.solvers.arrays import Floats
from ipfsurv.solvers.loglinear.cells import Axes
from ipfsurv.solvers.regression.estimate import Estimate

MAX_ENTRIES = 50_000_000
"""Of the dense matrix that removes means: 400 MB."""


class _UnknownTermError(ModelError, KeyError):
    def __str__(self) -> str:
        return str(self.args[0])


class UTerms(Result, Mapping[Any, xr.DataArray]):
    """The u-terms of a fit, as `HazardFit.u_terms` gives them.

    `u[()]` is the grand mean, `u["a"]` a main effect and `u["a", "b"]` an interaction, each a DataArray. A level with
    no exposure is NaN, and outside the sums.
    """

    def __init__(self, fit: CellFit, estimate: Estimate, errors: bool = False) -> None:
        if paired := fit.coding.formula.pairs:
            raise ModelError(f"A model with {paired[0].text} has no u-terms. Use coefficients().")
        self._fit, self._estimate, self._errors = fit, estimate, errors
        self._model, self._dims = fit.solution.model, fit.data.dims
        subsets = {s for axes in self._model.term_axes for n in range(len(axes) + 1) for s in combinations(axes, n)}
        self._terms = sorted(subsets, key=lambda axes: (len(axes), axes))
        self._shares = [fit.coding.used[dim.name] / fit.coding.used[dim.name].sum() for dim in self._dims]

    @property
    def se(self) -> "UTerms":
        """The standard errors, looked up in the same way."""
        return UTerms(self._fit, self._estimate, errors=True)

    def __len__(self) -> int:
        return len(self._terms)

    def __iter__(self) -> Iterator[tuple[str, ...]]:
        return (tuple(self._dims[axis].name for axis in axes) for axes in self._terms)

    def __getitem__(self, key: Any) -> xr.DataArray:
        wanted, names = list(key) if isinstance(key, tuple | list) else [key], self._fit.data.names
        axes = tuple(sorted(names.index(name) if name in names else -1 for name in wanted))
        if axes not in self._terms:
            raise _UnknownTermError(unknown("term", ":".join(map(str, wanted)), [":".join(t) for t in self if t]))
        values = self._values(axes)
        if self._errors:
            values = self._estimate.errors(self._functionals(axes), values)
        return labelled(values, [self._dims[axis] for axis in axes], "se" if self._errors else "u").transpose(*wanted)

    def _values(self, axes: Axes) -> Floats:
        total = np.zeros(prod(len(self._dims[axis]) for axis in axes))
        for own, term in zip(self._model.term_axes, self._model.term_arrays(self._estimate.parameters), strict=True):
            if set(axes) <= set(own):
                for axis in own:
                    mean = np.expand_dims(np.tensordot(term, self._shares[axis], (axis, 0)), axis)
                    term = term - mean if axis in axes else mean
                total += term.ravel()
        if not self._estimate.limit.determines_all:
            total += self._estimate.marks(self._functionals(axes))
        used: Any = reduce(np.multiply.outer, [self._shares[axis] > 0 for axis in axes], np.ones(1, bool))
        return np.where(used.ravel(), total, np.nan)

    def _functionals(self, axes: Axes) -> sparse.csr_array:
        model, count = self._model, prod(len(self._dims[axis]) for axis in axes)
        total = sparse.csr_array((count, model.design.width))
        for own, block in zip(model.term_axes, model.on_margins, strict=True):
            if not set(axes) <= set(own) or block.span.start == block.span.stop:
                continue
            if (entries := count * prod(len(self._dims[axis]) for axis in own)) > MAX_ENTRIES:
                raise SizeError(
                    f"This u-term needs {entries:,} weights; the limit is {MAX_ENTRIES:,}. Use coefficients()."
                )
            shares = [(axis, self._shares[axis]) for axis in own]
            steps = [np.eye(len(share)) - share if axis in axes else share[None] for axis, share in shares]
            removal: Floats = reduce(lambda a, b: np.kron(a, b), steps, np.ones((1, 1)))
            total += sparse.csr_array(removal) @ model.design.matrix([block], removal.shape[1])
        return total

    def to_frame(self) -> pd.DataFrame:
        """Every u-term as a row.

        Returns
        -------
        pandas.DataFrame
            By term and level: `estimate` and `se`.
        """
        return self._frame(Dimension.names)

    def _frame(self, naming: Callable[[Dimension], list[str]]) -> pd.DataFrame:
        parts = []
        for axes in self._terms:
            dims, values = [self._dims[axis] for axis in axes], self._values(axes)
            index = [(":".join(dim.name for dim in dims) or "u", level) for level in _cell_names(map(naming, dims))]
            columns = {"estimate": values, "se": self._estimate.errors(self._functionals(axes), values)}
            parts.append(pd.DataFrame(columns, pd.MultiIndex.from_tuples(index, names=["term", "level"])))
        return pd.concat(parts)

    def summary(self) -> Summary:
        """What printing the result shows.

        Returns
        -------
        Summary
            Facts, tables and notes, which print as text or show in a notebook.
        """
        caption = "On the log count" if self._fit.data.is_contingency else "On the log hazard"
        return Summary(f"u-terms of {self._fit.coding.formula.text}", {}, {caption: self._frame(level_names)})


def _cell_names(levels: Iterable[list[str]]) -> list[str]:
    names = [""]
    for own in levels:
        names = [f"{before}, {name}" if before else name for before in names for name in own]
    return names
