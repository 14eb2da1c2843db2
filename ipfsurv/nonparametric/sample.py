"""Records made ready for Kaplan-Meier curves: checked, put on one clock, and placed in their groups."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.cube import binning, columns
from ipfsurv.cube.dimension import Dimension
from ipfsurv.cube.exclusions import gaps, part_of
from ipfsurv.cube.follow_up import FollowUp
from ipfsurv.cube.ledger import Ledger
from ipfsurv.cube.records import Plan
from ipfsurv.cube.schema import check_size
from ipfsurv.errors import DataError
from ipfsurv.io.options import ReadOptions
from ipfsurv.io.paths import as_path
from ipfsurv.solvers.arrays import Floats, Ints
from ipfsurv.solvers.nonparametric.risk_table import Rows

_DAYS_IN_YEAR = 365.25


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
        read = _follow_up(frame, source)
        account, self.dated = read.account, read.dated
        factors = {name: columns.factor(frame[name]) for name in dict.fromkeys([*plan.by, *strata])}
        account.drop_missing({name: gaps(found.codes) for name, found in factors.items()})
        clusters = None if source.cluster is None else _clusters(frame[source.cluster])
        account.drop_missing({str(source.cluster): gaps(clusters)})
        causes = None if plan.cause is None else columns.factor(frame[plan.cause])
        if causes is not None:
            account.drop_missing({str(plan.cause): read.died & (causes.codes < 0)})
        rows, kept, self.ledger = _at_risk(read, _origins(frame, source, read), plan)

        def of_kept(values: Any) -> Any:
            return None if values is None else account.kept(values)[kept]

        self.factors = {name: columns.Factor(f.labels, of_kept(f.codes)).used() for name, f in factors.items()}
        self.cause, cause_codes = None, None
        if causes is not None:
            causes = columns.Factor(causes.labels, np.where(rows.died, of_kept(causes.codes), -1)).used()
            self.cause, cause_codes = Dimension(str(plan.cause), causes.labels, role="cause"), causes.codes
        self.rows = Rows(rows.risk_entry(), rows.exit, rows.died, rows.weights, cause_codes, of_kept(clusters))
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


def _follow_up(frame: pd.DataFrame, source: Source) -> FollowUp:
    plan, origin = source.plan, source.origin
    if origin is not None and not columns.is_dates(frame[origin]):
        raise DataError(
            f"origin= names the date from which time counts, but {origin!r} holds {frame[origin].dtype} values. With "
            "times as numbers, leave it out, and give entry and time on the clock that you want."
        )
    return replace(plan, entry=plan.entry or origin).follow_up(frame)


def _clusters(column: pd.Series) -> Ints:
    try:
        return pd.factorize(column)[0]
    except TypeError as error:
        raise DataError(f"Column {column.name!r} holds values that cannot name clusters ({error}).") from error


def _origins(frame: pd.DataFrame, source: Source, rows: FollowUp) -> Floats | None:
    """With dates, the day on which each row's clock reads 0."""
    if source.origin is None or source.plan.entry is None:
        return rows.entry if rows.dated else None
    if not rows.dated:
        raise DataError(f"The origin {source.origin!r} holds dates, so {source.plan.time!r} and the entry must too.")
    origins = columns.days(frame[source.origin], columns.time_zone(frame[source.plan.entry]))
    rows.account.drop_missing({source.origin: gaps(origins)})
    early = (origins > rows.entry) & rows.account.is_kept()
    columns.refuse(frame[source.origin], early, f"cannot be after the entry {source.plan.entry!r}")
    return origins


def _at_risk(rows: FollowUp, origins: Floats | None, plan: Plan) -> tuple[FollowUp, Ints | slice, Ledger]:
    """Follow-up on its clock and inside the window; which of the account's kept rows have any; and the ledger."""
    account, window = rows.account, plan.window_limits(rows.dated)
    if origins is not None:
        entry = None if origins is rows.entry else (rows.entry - origins) / _DAYS_IN_YEAR
        rows = FollowUp(entry, (rows.exit - origins) / _DAYS_IN_YEAR, rows.died, rows.weights, account)
    rows.drop_empty(keep_at_zero=True)
    account.drop("zero weight", None if rows.weights is None else rows.weights == 0)
    rows = rows.kept()
    if not window:
        return rows, slice(None), account.ledger(account.kept(account.deaths).sum(), account.kept(account.time).sum())
    if origins is not None:
        before, after, *days = window[0]
        start, end = ((day - account.kept(origins)) / _DAYS_IN_YEAR for day in days)
        window = [(before, after, start, end)]
    entry, exit, died, gone = binning.trim(rows, window, "right")
    kept = slice(None) if gone is None else np.flatnonzero(~gone)
    rows = FollowUp(part_of(entry, kept), exit[kept], died[kept], part_of(rows.weights, kept), account)
    weights, time = 1 if rows.weights is None else rows.weights, rows.exit - (0 if rows.entry is None else rows.entry)
    return rows, kept, account.ledger(np.sum(rows.died * weights), np.sum(time * weights))
