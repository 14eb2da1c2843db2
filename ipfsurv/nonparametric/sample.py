"""Records made ready for Kaplan-Meier curves: on their clock, and placed in their groups."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np
import pandas as pd

from ipfsurv.cube.dimension import Dimension, Levels
from ipfsurv.cube.schema import check_size
from ipfsurv.io.files import as_path
from ipfsurv.records.exact_times import at_exact_times, clock_meaning
from ipfsurv.records.plan import Plan
from ipfsurv.records.reading import as_table, read_records
from ipfsurv.solvers.arrays import Ints
from ipfsurv.solvers.nonparametric.risk_table import Rows
from ipfsurv.types import FilePath, Frame


@dataclass(frozen=True, eq=False)
class Source:
    """The records and how to read them. A result keeps this, since a test may be stratified by any other column."""

    records: Frame | FilePath
    plan: Plan

    @classmethod
    def of(cls, records: Frame | FilePath, plan: Plan) -> "Source":
        """A source that stays the same if the user later changes folder, or adds and drops columns."""
        if isinstance(records, str | os.PathLike):
            records = as_path(records).absolute()
        elif isinstance(records, pd.DataFrame):
            records = records.copy(deep=False)
        return cls(records, plan)


class Sample:
    """The `rows` that are kept, with their `factors` by name: the groups, and any `strata`.

    The rows may share memory with the caller's frame. `counts` says whether their weights count people.
    """

    def __init__(self, source: Source, strata: Sequence[str] = ()) -> None:
        plan = replace(source.plan, by=list(dict.fromkeys([*source.plan.by, *strata])))
        as_read = read_records(as_table(source.records, plan), plan)
        self.clock = clock_meaning(as_read)

        records = at_exact_times(as_read)
        rows = records.follow_up
        self.ledger = rows.ledger()
        self.factors = records.groups
        self.counts = rows.weights is None or np.array_equal(rows.weights, np.floor(rows.weights))
        if plan.robust is not None:
            self.counts = not plan.robust

        # A death after the end of the window is no death, and brings no cause.
        self.cause, causes = None, None
        if records.cause is not None:
            cause = Levels(records.cause.dim, np.where(rows.died, records.cause.codes, -1)).used()
            self.cause, causes = cause.dim, cause.codes

        # Clusters are numbered afresh, so that rows that were left out do not change the order of sums.
        clusters = None if plan.cluster is None else records.covariates.clusters
        if clusters is not None and rows.account.keep is not None:
            clusters = pd.factorize(clusters)[0]
        self.rows = Rows(rows.risk_entry(), rows.exit, rows.died, rows.weights, causes, clusters)

    def dimensions(self, names: Sequence[str]) -> list[Dimension]:
        return [self.factors[name].dim for name in names]

    def places(self, names: Sequence[str]) -> Ints:
        """Each row's place in the full grid of some factors, in a type that could hold twice as many."""
        sizes = {name: len(self.factors[name].dim) for name in names}
        check_size(sizes, "The set of all groups", "Group by fewer columns, and by no id.")
        place = np.zeros(len(self.rows), np.min_scalar_type(2 * prod(sizes.values())))
        for name, size in sizes.items():
            place *= size
            place += self.factors[name].codes.astype(place.dtype)
        return place
