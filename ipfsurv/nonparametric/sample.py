"""Records made ready for Kaplan-Meier curves: checked, put on one clock, and placed in their groups."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.cube import binning, columns
from ipfsurv.cube.clock_checks import id_column, warn_of_restarts
from ipfsurv.cube.dimension import Dimension
from ipfsurv.cube.exclusions import gaps, part_of
from ipfsurv.cube.follow_up import FollowUp
from ipfsurv.cube.ledger import Ledger
from ipfsurv.cube.plan import Plan
from ipfsurv.cube.schema import check_size
from ipfsurv.cube.since_origin import follow_up_from, in_years, origin_days, years_since
from ipfsurv.errors import DataError
from ipfsurv.io.options import ReadOptions
from ipfsurv.io.paths import as_path
from ipfsurv.solvers.arrays import Floats, Ints
from ipfsurv.solvers.nonparametric.risk_table import Rows


@dataclass(frozen=True, eq=False)
class Source:
    """The records and how to read them. A result keeps this, since a test may be stratified by any other column."""

    records: Any
    plan: Plan
    cluster: str | None
    origin: str | None

    @classmethod
    def of(cls, records: Any, plan: Plan, cluster: str | None, origin: str | None) -> "Source":
        if isinstance(records, str | os.PathLike):
            records = as_path(records).absolute()
        elif isinstance(records, pd.DataFrame):
            records = records.copy(deep=False)
        return cls(records, plan, cluster, origin)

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
        read = follow_up_from(frame, plan, source.origin)
        account, self.dated = read.account, read.dated
        factors = {name: columns.factor(frame[name]) for name in dict.fromkeys([*plan.by, *strata])}
        account.drop_missing({name: gaps(found.codes) for name, found in factors.items()})
        clusters = None if source.cluster is None else _clusters(frame[source.cluster])
        account.drop_missing({str(source.cluster): gaps(clusters)})
        causes = None if plan.cause is None else columns.factor(frame[plan.cause])
        if causes is not None:
            account.drop_missing({str(plan.cause): read.died & (causes.codes < 0)})
        if read.dated and source.origin is None and not strata:  # strata are a second reading of the same records
            _warn_of_restarts(source, read, clusters)
        rows, kept, self.ledger = _at_risk(read, origin_days(frame, plan, source.origin, read), plan)

        def of_kept(values: Any) -> Any:
            return None if values is None else account.kept(values)[kept]

        self.factors = {name: columns.Factor(f.labels, of_kept(f.codes)).used() for name, f in factors.items()}
        self.cause, cause_codes = None, None
        if causes is not None:
            causes = columns.Factor(causes.labels, np.where(rows.died, of_kept(causes.codes), -1)).used()
            self.cause, cause_codes = Dimension(str(plan.cause), causes.labels, role="cause"), causes.codes
        if clusters is not None and len(rows.exit) < len(clusters):
            clusters = pd.factorize(of_kept(clusters))[0]  # so that rows left out do not change the order of sums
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


def _warn_of_restarts(source: Source, rows: FollowUp, clusters: Ints | None) -> None:
    """Without clusters, a column of the frame may still seem to say whose each row is."""
    people, records = clusters, source.records
    if people is None and isinstance(records, pd.DataFrame):
        name = id_column(records.columns)
        people = None if name is None or records[name].ndim > 1 else records[name].to_numpy()
    advice = (
        "To count from each person's first entry, give that date in a column, and name it with origin=. For the "
        f"time since each row's own start, origin={source.plan.entry!r} ends this warning."
    )
    warn_of_restarts(rows, people, advice)


def _at_risk(rows: FollowUp, origins: Floats | None, plan: Plan) -> tuple[FollowUp, Ints | slice, Ledger]:
    """Follow-up on its clock and inside the window; which of the account's kept rows have any; and the ledger."""
    account, window = rows.account, plan.window_limits(rows.dated)
    if origins is not None:
        rows = in_years(rows, origins)
    rows.drop_empty(keep_at_zero=True)
    account.drop("zero weight", None if rows.weights is None else rows.weights == 0)
    rows = rows.kept()
    if not window:
        return rows, slice(None), account.ledger(account.kept(account.deaths).sum(), account.kept(account.time).sum())
    if origins is not None:
        before, after, *days = window[0]
        start, end = (years_since(account.kept(origins), day) for day in days)
        window = [(before, after, start, end)]
    entry, exit, died, gone = binning.trim(rows, window, "right")
    kept = slice(None) if gone is None else np.flatnonzero(~gone)
    rows = FollowUp(part_of(entry, kept), exit[kept], died[kept], part_of(rows.weights, kept), account)
    weights, time = 1 if rows.weights is None else rows.weights, rows.exit - (0 if rows.entry is None else rows.entry)
    return rows, kept, account.ledger(np.sum(rows.died * weights), np.sum(time * weights))
