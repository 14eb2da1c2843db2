"""The columns that a model on records needs, read once for every model fitted to those rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from ipfsurv.cube.dimension import Dimension
from ipfsurv.cube.ledger import gaps
from ipfsurv.errors import DataError, ModelError
from ipfsurv.formula.parsing import Formula
from ipfsurv.formula.transforms import Levels
from ipfsurv.io import columns as checks
from ipfsurv.records.follow_up import FollowUp
from ipfsurv.solvers.arrays import Floats, Ints, Mask, in_threads


@dataclass(frozen=True, eq=False)
class Covariates:
    """`numbers` are the continuous columns, and `factors` the names of the categorical ones."""

    formula: Formula
    numbers: Mapping[str, Floats]
    factors: list[str]
    offset: Floats | None
    clusters: Ints | None
    """Each row's cluster, as a code."""
    absent: Mapping[str, Mask | None]
    """By column, the rows where it is missing."""
    ordered: list[str]
    """The factors that declare the order of their levels."""

    @classmethod
    def read(
        cls,
        frame: pd.DataFrame,
        formula: Formula,
        given: Sequence[str | None],
        offset: str | None,
        cluster: str | None,
        *,
        given_are_factors: bool,
    ) -> "Covariates":
        """The names in `given` are time and the like, which the caller supplies."""
        names = [name for name in formula.columns if name not in given]
        declared = [name for word in formula.words if word.factor for name in word.columns]
        if dated := [name for name in names if checks.is_dates(frame[name]) and name not in declared]:
            raise DataError(f"Column {dated[0]!r} holds dates. Turn it into a number, such as a year or an age.")
        numeric = {name for name in names if checks.is_numeric(frame[name])}
        formula = formula.with_factors(lambda name: given_are_factors if name in given else name not in numeric)
        as_factor = {name for word in formula.words if word.factor for name in word.columns}
        as_number = {name for word in formula.words if not word.factor for name in word.columns}
        factors = [name for name in names if name not in numeric or name in as_factor]
        continuous = [name for name in names if name not in factors and name in as_number]

        def read(name: str) -> tuple[Floats, Mask | None]:
            values = checks.numbers(frame[name])
            return values, gaps(values)

        extra = [] if offset is None else [offset]
        found = dict(
            zip(continuous + extra, in_threads(read, continuous + extra, worthwhile=len(frame) > 300_000), strict=True)
        )
        clusters = None if cluster is None else pd.factorize(frame[cluster])[0]
        absent = {name: where for name, (_, where) in found.items()} | ({cluster: gaps(clusters)} if cluster else {})
        numbers = {name: found[name][0] for name in continuous}
        ordered = [name for name in factors if getattr(frame[name].dtype, "ordered", False)]
        offsets = None if offset is None else found[offset][0].copy()
        return cls(formula, numbers, factors, offsets, clusters, absent, ordered)

    def kept(self, rows: FollowUp) -> "Covariates":
        keep = rows.account.kept
        numbers = {name: keep(values) for name, values in self.numbers.items()}
        clusters = keep(self.clusters)
        if clusters is not None and len(clusters) and clusters.min() == clusters.max():
            raise ModelError("Robust errors need more than one cluster.")
        return replace(self, numbers=numbers, offset=keep(self.offset), clusters=clusters, absent={})

    def detached(self) -> "Covariates":
        """With numbers of its own, for a result that outlives the call."""
        columns = list(self.numbers.values())
        copies = in_threads(checks.own, columns, worthwhile=sum(map(len, columns)) > 1_000_000)
        return replace(self, numbers=dict(zip(self.numbers, copies, strict=True)))


def levels_of(dims: list[Dimension], codes: list[Ints]) -> dict[str, Levels]:
    return {dim.name: Levels(dim, own) for dim, own in zip(dims, codes, strict=True)}
