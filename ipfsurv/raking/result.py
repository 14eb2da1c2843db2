"""The result of `ipf`."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.cube.dimension import Dimension
from ipfsurv.errors import plural
from ipfsurv.raking.integers import in_whole_numbers
from ipfsurv.raking.margins import Margin
from ipfsurv.results.summary import Result, Summary, number, outcome, size_text
from ipfsurv.wording import either, named

Verdict = Literal["converged", "boundary", "infeasible", "iteration limit"]

_MOST_NAMED = 6
"""Targets on one side of a conflict, or conflicts, that a note spells out."""


@dataclass(frozen=True, eq=False, repr=False)
class Raked(Result):
    """A table scaled to margins, as `ipf` gives it.

    Attributes
    ----------
    table : xarray.DataArray
        Like the seed, and always finite.
    converged : bool
        Whether every margin is met within the tolerance.
    iterations : int
        Sweeps over the margins.
    errors : pandas.DataFrame
        Each margin's largest miss, `absolute` and `relative`.
    history : pandas.Series
        The largest relative miss met in each sweep.
    status : {"converged", "boundary", "infeasible", "iteration limit"}
        "boundary" is solved, with cells forced to zero. "infeasible" is proved, and blocks that do have a solution
        are raked all the same.
    forced_zeros : pandas.DataFrame
        The labels of each cell that is positive in the seed, but zero in every table that meets the margins.
    conflicts : pandas.DataFrame
        For each block without a solution, a few targets that cannot all be met: the number of the `conflict`, and each
        one's `margin`, `cell`, `target` and `weight`. In any table the weighted sum of those margins is at most zero,
        but that of the targets is positive.
    """

    table: xr.DataArray
    converged: bool
    iterations: int
    errors: pd.DataFrame
    history: pd.Series
    status: Verdict = "converged"
    forced_zeros: pd.DataFrame = field(default_factory=pd.DataFrame)
    conflicts: pd.DataFrame = field(default_factory=pd.DataFrame)
    _margins: tuple[Margin, ...] = ()

    def integers(self, seed: int = 0) -> xr.DataArray:
        """The table in whole numbers: each cell is rounded up or down at random, and on average is unchanged.

        The total and the first two margins are kept, with any that lie within those. Where their targets are not whole,
        each is rounded up or down. Further margins may be missed a little, which is warned of.

        Parameters
        ----------
        seed : int, default 0
            Of the random choices.

        Returns
        -------
        xarray.DataArray
            Like `table`, with its zeros. `attrs["misses"]` has a line for each target that is not met.

        References
        ----------
        Cox (1987), Journal of the American Statistical Association 82, 520-524.

        Examples
        --------
        >>> import ipfsurv as ips
        >>> import xarray as xr
        >>> seed = xr.DataArray([[1, 2], [3, 4]], dims=["a", "b"])
        >>> whole = ips.ipf(seed, [xr.DataArray([7, 8], dims="a"), xr.DataArray([6, 9], dims="b")]).integers()
        >>> whole.sum("b").values, whole.sum("a").values
        (array([7, 8]), array([6, 9]))
        """
        return in_whole_numbers(self.table, self._margins, self.converged, seed)

    def summary(self) -> Summary:
        """What printing the result shows.

        Returns
        -------
        Summary
            Facts, tables and notes, which print as text or show in a notebook.
        """
        dims = [Dimension(str(name), pd.RangeIndex(size)) for name, size in self.table.sizes.items()]
        verdict = outcome(self.converged, self.iterations)
        facts = {
            "Table": f"{size_text(self.table.size, dims)}; total {number(float(self.table.sum()))}",
            "Outcome": {"infeasible": "infeasible", "boundary": f"{verdict}, on the boundary"}.get(
                self.status, verdict
            ),
        }
        if free := sum(int(np.isnan(margin.targets).sum()) for margin in self._margins):
            facts["Left free"] = plural(free, "target")
        tables = {
            "Largest miss in each margin": self.errors,
            "Cells forced to zero": self.forced_zeros,
            "Targets that cannot all be met": self.conflicts,
        }
        filled = {caption: table for caption, table in tables.items() if len(table)}
        return self._with_assumptions(Summary("Iterative proportional fitting", facts, filled, notes_on(self)))


def notes_on(raked: Raked) -> list[str]:
    if raked.status == "converged":
        return []
    if raked.status == "boundary":
        first = ", ".join(f"{name}={column.iloc[0]}" for name, column in raked.forced_zeros.items())
        return [
            f"The margins can be met only with zero in {plural(len(raked.forced_zeros), 'cell')} where the seed is "
            f"positive (the first: {first}). The table is that limit, and {either('`forced_zeros`', '--json')} lists "
            "them."
        ]
    if raked.status == "infeasible":
        return [_infeasible(raked.conflicts)]
    worst = raked.errors["relative"].idxmax()
    return [
        f"The margins were not met after {plural(raked.iterations, 'iteration')}: {worst} is off by "
        f"{number(raked.errors.loc[worst, 'absolute'])}. Raise {named('max_iterations')} or {named('tolerance')}."
    ]


def _infeasible(conflicts: pd.DataFrame) -> str:
    first, count = conflicts[conflicts["conflict"] == 1], int(conflicts["conflict"].max())
    needs, allows = first[first["weight"] > 0], first[first["weight"] < 0]
    reason = "the seed has no cell there"
    if len(allows):
        reason = f"the seed's cells there are limited to {number(_total(allows))} by {_named(allows)}"
    text = (
        f"The margins were not met, because no table can meet them: {_named(needs)} "
        f"{'ask' if len(needs) > 1 else 'asks'} for {number(_total(needs))}, but {reason}."
    )
    if count > 1:
        others = conflicts.drop_duplicates("conflict")["cell"].tolist()[1:]
        text += f" There {'are' if count > 2 else 'is'} {plural(count - 1, 'more conflict')}, at {_some(others)}."
    return f"{text} Correct the targets in `conflicts`, or fill zeros of the seed. Any independent blocks are raked."


def _total(targets: pd.DataFrame) -> float:
    return float(targets["weight"].abs() @ targets["target"])


def _named(targets: pd.DataFrame) -> str:
    pairs = zip(targets["weight"].abs(), targets["cell"], strict=True)
    return _some([cell if abs(weight - 1) < 1e-9 else f"{weight:.4g} × {cell}" for weight, cell in pairs])


def _some(names: list[str]) -> str:
    rest = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + rest
