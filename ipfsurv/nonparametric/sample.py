"""Records made ready for Kaplan-Meier curves: checked, put on one clock, and placed in their groups."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.cube.dimension import Dimension
from ipfsurv.cube.ledger import Ledger, gaps
from ipfsurv.cube.schema import check_size
from ipfsurv.errors import DataError
from ipfsurv.io import columns
from ipfsurv.io.files import as_path
from ipfsurv.io.options import ReadOptions
from ipfsurv.records.doubts import people_in
from ipfsurv.records.exact_times import Clock
from ipfsurv.records.follow_up import FollowUp
from ipfsurv.records.plan import Plan
from ipfsurv.solvers.arrays import Ints
from ipfsurv.solvers.nonparametric.risk_table import Rows


@dataclass(frozen=True, eq=False)
class Source:
    """The records and how to read them. A result keeps this, since a test may be stratified by any other column."""

    records: Any
    plan: Plan
    cluster: str | None
    origin: str | None
    clock: str | None

    @classmethod
    def of(cls, records: Any, plan: Plan, cluster: str | None, origin: str | None, clock: str | None) -> "Source":
        if isinstance(records, str | os.PathLike):
            records = as_path(records).absolute()
        elif isinstance(records, pd.DataFrame):
            records = records.copy(deep=False)
        return cls(records, plan, cluster, origin, clock)

    def frame(self, strata: Sequence[str]) -> pd.DataFrame:
        records, more = self.records, [self.cluster, self.origin, *strata]
        if isinstance(records, os.PathLike):
            from ipfsurv.io.read import read_whole

            records = read_whole(records, self.plan.reading(ReadOptions(), *more))
        return columns.select(records, [*self.plan.columns, *more])


class Sample:
    """The `rows` that are kept, with their `factors` by name: the groups, and any `strata`.

    The rows may share memory with the caller's frame. `counts` says whether their weights count people.
    """

    def __init__(self, source: Source, strata: Sequence[str] = ()) -> None:
        plan, frame = source.plan, source.frame(strata)
        clock = Clock(frame, plan, source.origin)
        read, self.clock_measures = clock.follow_up(), clock.measures
        account = read.account
        factors = {name: columns.factor(frame[name]) for name in dict.fromkeys([*plan.by, *strata])}
        account.drop_missing({name: gaps(found.codes) for name, found in factors.items()})
        clusters = None if source.cluster is None else _clusters(frame[source.cluster])
        account.drop_missing({str(source.cluster): gaps(clusters)})
        causes = None if plan.cause is None else columns.factor(frame[plan.cause])
        if causes is not None:
            account.drop_missing({str(plan.cause): read.died & (causes.codes < 0)})
        read.drop_empty(keep_at_zero=True)
        account.drop("zero weight", None if read.weights is None else read.weights == 0)
        rows = clock.in_window(read)
        self.ledger = _ledger(rows)
        if clock.origin is not None and not strata:  # with strata, this is a second reading of the same records
            clock.warn_of_restarts(account.kept(_people(source.records, clusters)))
        self.factors = {name: columns.Factor(f.labels, account.kept(f.codes)).used() for name, f in factors.items()}
        self.cause, cause_codes = None, None
        if causes is not None:
            causes = columns.Factor(causes.labels, np.where(rows.died, account.kept(causes.codes), -1)).used()
            self.cause, cause_codes = Dimension(str(plan.cause), causes.labels, role="cause"), causes.codes
        if clusters is not None and account.keep is not None:
            clusters = pd.factorize(account.kept(clusters))[0]  # so that rows left out do not change the order of sums
        self.rows = Rows(rows.risk_entry(), rows.exit, rows.died, rows.weights, cause_codes, clusters)
        self.counts = rows.weights is None or np.array_equal(rows.weights, np.floor(rows.weights))

    def dimensions(self, names: Sequence[str]) -> list[Dimension]:
        return [Dimension(name, self.factors[name].labels) for name in names]

    def places(self, names: Sequence[str]) -> Ints:
        """Each row's place in the full grid of some factors, in a type that could hold twice as many."""
        sizes = {name: len(self.factors[name].labels) for name in names}
        check_size(sizes, "The set of all groups")
        place = np.zeros(len(self.rows), np.min_scalar_type(2 * prod(sizes.values())))
        for name, size in sizes.items():
            place *= size
            place += self.factors[name].codes.astype(place.dtype)
        return place


def _clusters(column: pd.Series) -> Ints:
    try:
        return pd.factorize(column)[0]
    except TypeError as error:
        raise DataError(f"Column {column.name!r} holds values that cannot name clusters ({error}).") from error


def _people(records: Any, clusters: Ints | None) -> Any:
    """Whose each row is: by the clusters, or else by a column of the frame that seems to say."""
    if clusters is not None or not isinstance(records, pd.DataFrame):
        return clusters
    return people_in(records)


def _ledger(rows: FollowUp) -> Ledger:
    time = rows.exit if rows.entry is None else rows.exit - rows.entry
    if rows.weights is None:
        return rows.account.ledger(float(np.count_nonzero(rows.died)), time.sum())
    return rows.account.ledger(rows.weights[rows.died].sum(), (time * rows.weights).sum())
