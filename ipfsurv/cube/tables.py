"""Cubes from tables that are already grouped: counts, and life tables."""

from collections.abc import Sequence
from dataclasses import replace
from math import prod

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.arguments import public
from ipfsurv.cube import columns
from ipfsurv.cube.dimension import Dimension, dataset, labelled
from ipfsurv.cube.exclusions import Account, gaps, report
from ipfsurv.cube.ledger import TOTALS
from ipfsurv.cube.schema import Intervals, check_intervals, check_size, first_cell
from ipfsurv.errors import DataError, show, warn
from ipfsurv.io.labels import parse_intervals
from ipfsurv.io.levels import total_rows
from ipfsurv.io.options import as_names
from ipfsurv.solvers.arrays import Floats, Ints
from ipfsurv.types import Frame, Missing, Names


class _Grouped:
    """The cell of each row of a table."""

    def __init__(
        self, frame: pd.DataFrame, amounts: dict[str, Floats], by: Sequence[str], time: str | None, end: str | None
    ) -> None:
        if time is None and end is not None:
            raise DataError(f"end={end!r} needs time=, the column of the intervals' starts.")
        self.totals = np.zeros(len(frame), bool)
        for name in (*by, time):
            if name is not None and not columns.is_numeric(frame[name]):
                self.totals |= total_rows(frame[name], amounts.values())
        self.dims: list[Dimension] = []
        self.codes: list[Ints] = []
        for name in by:
            found = columns.factor(frame[name].mask(self.totals) if self.totals.any() else frame[name])
            found = found.used() if self.totals.any() else found
            columns.warn_of_lookalikes(name, found.labels)
            self.dims.append(Dimension(name, found.labels))
            self.codes.append(found.codes)
        if time is not None:
            intervals, codes = _intervals(
                frame[time].mask(self.totals), None if end is None else frame[end].mask(self.totals)
            )
            self.dims.append(Dimension.spanning(intervals, "time"))
            self.codes.append(codes)
        check_size({dim.name: len(dim) for dim in self.dims})

    def exclude_gaps(self, account: Account, amounts: dict[str, Floats]) -> None:
        account.drop(TOTALS, self.totals)
        labels = {dim.name: (codes < 0) & ~self.totals for dim, codes in zip(self.dims, self.codes, strict=True)}
        account.drop_missing(labels | {name: gaps(np.where(self.totals, 0, v)) for name, v in amounts.items()})
        report(account.ledger(0, 0))
        self.account = account
        self.cells = np.zeros(len(account.kept(self.totals)), np.intp)
        for dim, codes in zip(self.dims, self.codes, strict=True):
            self.cells = self.cells * len(dim) + account.kept(codes)

    def add_up(self, values: Floats) -> Floats:
        shape = [len(dim) for dim in self.dims]
        return np.bincount(self.cells, self.account.kept(values), prod(shape)).reshape(shape).astype(float)


def with_intervals(dim: Dimension) -> Dimension:
    """A dimension that has only starts, or labels such as 1-4, with the intervals that they imply."""
    if dim.intervals is not None:
        return dim
    intervals, places = _intervals(pd.Series(dim.labels, name=dim.name), None)
    if not np.array_equal(places, np.arange(len(dim))):
        raise DataError(f"The levels of {dim.name!r} must rise. Sort them, or build the cube with time={dim.name!r}.")
    return replace(dim, intervals=intervals)


def _intervals(time: pd.Series, end: pd.Series | None) -> tuple[Intervals, Ints]:
    """From starts and ends, from starts alone, or from labels."""
    name, closed = str(time.name), "right"
    if (
        end is not None
        or columns.is_numeric(time)
        or pd.to_numeric(time.dropna().astype(str), errors="coerce").notna().all()
    ):
        starts = columns.numbers(time)
        ends = _next_starts(starts, name) if end is None else columns.numbers(end, infinite=True)
        if end is not None:  # an empty end on the last interval leaves it open
            ends = np.where(np.isnan(ends) & (starts == np.nanmax(starts, initial=-np.inf)), np.inf, ends)
            columns.refuse(end, ~(ends > starts) & ~np.isnan(starts), f"must be later than the start {name!r}")
    else:
        codes, labels = pd.factorize(time)
        first, last, closed = parse_intervals(list(labels), name)
        starts, ends = np.array([*first, np.nan])[codes], np.array([*last, np.nan])[codes]
    present = ~np.isnan(starts)
    pairs, rows, places = np.unique(np.column_stack([starts, ends])[present], True, True, axis=0)
    intervals = Intervals(name, pairs[:, 0], pairs[:, 1], closed)
    try:
        check_intervals(intervals)
    except DataError as error:
        clash = np.flatnonzero(pairs[:-1, 1] > pairs[1:, 0])[0]
        where = np.isin(np.arange(len(time)), np.flatnonzero(present)[rows[clash : clash + 2]])
        raise DataError(f"{error} See {columns.name_rows(time.index, where)}.") from None
    codes = np.full(len(time), -1)
    codes[present] = places.ravel()
    return intervals, codes


def _next_starts(starts: Floats, name: str) -> Floats:
    distinct = np.unique(starts[~np.isnan(starts)])
    if len(distinct) < 2:
        raise DataError(f"Column {name!r} has no second start from which to tell where intervals end. Give end=.")
    ends = np.append(distinct[1:], 2 * distinct[-1] - distinct[-2])
    warn(
        f"The last interval of {name!r} is taken to end at {show(ends[-1])}, as wide as the one before it. To set its "
        f"end give end= (--end), or to leave it open label it '{show(distinct[-1])}+'."
    )
    return np.append(ends, np.nan)[np.searchsorted(distinct, starts)]


@public
def from_counts(
    table: Frame,
    *,
    deaths: str,
    exposure: str | None = None,
    by: Names = (),
    time: str | None = None,
    end: str | None = None,
    missing: Missing = "drop",
) -> xr.Dataset:
    """Make a cube from rows of deaths and exposure.

    Repeated rows add, and a cell with no row is out of the model.

    Parameters
    ----------
    table : frame
        A pandas, Polars or Arrow table.
    deaths : str
        The column of deaths, or of any counts.
    exposure : str, optional
        The column of time at risk. Without it, the cube is an ordinary contingency table.
    by : str or list, optional
        The columns to group by. Each becomes a dimension.
    time : str, optional
        The column of the starts of intervals, or of labels such as "1-4" and "85+".
    end : str, optional
        The column of the ends of intervals. By default each ends where the next starts.
    missing : {"drop", "raise"}, default "drop"
        Leave out rows with missing values, with a warning; or refuse them.

    Returns
    -------
    xarray.Dataset
        `deaths` and `exposure`, by the groups and then time.

    Examples
    --------
    >>> import ipfsurv as ips
    >>> table = ips.load_dataset("valve")
    >>> cube = ips.from_counts(table, deaths="deaths", exposure="exposure", by=["age", "valve"])
    >>> cube["deaths"].sel(age="young", valve="aortic").item()
    4.0
    """
    by = [name for name in as_names(by) if name != time]
    frame = columns.select(table, [deaths, exposure, *by, time, end])
    amounts = {name: columns.numbers(frame[name], negative=False) for name in (deaths, exposure) if name is not None}
    grouped = _Grouped(frame, amounts, by, time, end)
    account = Account(
        frame.index, amounts[deaths], np.zeros(len(frame)) if exposure is None else amounts[exposure], missing
    )
    grouped.exclude_gaps(account, amounts)
    counts, spent = grouped.add_up(amounts[deaths]), grouped.add_up(account.time)
    ledger = account.ledger(counts.sum(), spent.sum())
    if exposure is None:
        present = labelled(np.minimum(grouped.add_up(np.ones(len(frame))), 1), grouped.dims).assign_attrs(kind="unit")
        return dataset({"deaths": counts, "exposure": present}, grouped.dims, ledger.attrs())
    return dataset({"deaths": counts, "exposure": spent}, grouped.dims, ledger.attrs())


@public
def from_life_table(
    table: Frame,
    *,
    time: str,
    end: str | None = None,
    entered: str,
    deaths: str,
    withdrawn: str | None = None,
    by: Names = (),
    missing: Missing = "drop",
) -> xr.Dataset:
    """Make a cube from follow-up life tables.

    Exposure is (entered − (deaths + withdrawn) / 2) × width. Rows may come in any order, and rows for one cell add.

    Parameters
    ----------
    table : frame
        A pandas, Polars or Arrow table.
    time : str
        The column of the starts of intervals, or of labels such as "1-4".
    end : str, optional
        The column of the ends of intervals. By default each ends where the next starts.
    entered : str
        The column of the number alive at the start of each interval.
    deaths : str
        The column of deaths in the interval.
    withdrawn : str, optional
        The column of those lost or withdrawn alive in the interval.
    by : str or list, optional
        The columns to group by. Each becomes a dimension.
    missing : {"drop", "raise"}, default "drop"
        Leave out rows with missing values, with a warning; or refuse them.

    Returns
    -------
    xarray.Dataset
        `deaths`, `exposure`, `entered` and `withdrawn`, by the groups and then time.

    Examples
    --------
    >>> import ipfsurv as ips
    >>> columns = dict(time="time", end="end", entered="entered", deaths="deaths", withdrawn="withdrawn")
    >>> cube = ips.from_life_table(ips.load_dataset("kidney"), **columns, by=["donor"])
    >>> dict(cube.sizes)
    {'donor': 2, 'time': 16}
    """
    by = [name for name in as_names(by) if name != time]
    frame = columns.select(table, [time, end, entered, deaths, withdrawn, *by])
    amounts = {n: columns.numbers(frame[n], negative=False) for n in (entered, deaths, withdrawn) if n is not None}
    lost = np.zeros(len(frame)) if withdrawn is None else amounts[withdrawn]
    leaving = amounts[deaths] + lost
    columns.refuse(frame[entered], leaving > amounts[entered] * (1 + 1e-12), "must cover the deaths and withdrawals")
    grouped = _Grouped(frame, amounts, by, time, end)
    span = grouped.dims[-1].intervals
    assert span is not None
    widths = np.append(span.widths, np.nan)[grouped.codes[-1]]
    columns.refuse(
        frame[time], np.isinf(widths), "needs closed intervals for actuarial exposure", "Give the last interval an end."
    )
    account = Account(frame.index, amounts[deaths], (amounts[entered] - leaving / 2) * widths, missing)
    grouped.exclude_gaps(account, amounts)
    parts = {"deaths": amounts[deaths], "exposure": account.time, "entered": amounts[entered], "withdrawn": lost}
    sums = {name: grouped.add_up(values) for name, values in parts.items()}
    _report_jumps(sums, grouped, frame.index)
    return dataset(sums, grouped.dims, account.ledger(sums["deaths"].sum(), sums["exposure"].sum()).attrs())


def _report_jumps(sums: dict[str, Floats], grouped: _Grouped, index: pd.Index) -> None:
    """Each row's entrants should be the survivors of the row before it in the same group."""
    entered = sums["entered"]
    given = grouped.add_up(np.ones(len(index))) > 0
    before = np.maximum.accumulate(np.where(given, np.arange(given.shape[-1]), -1), axis=-1)[..., :-1]
    survivors = np.take_along_axis(entered - sums["deaths"] - sums["withdrawn"], before.clip(0), axis=-1)
    jumps = np.zeros(given.shape, bool)
    jumps[..., 1:] = given[..., 1:] & (before >= 0) & ~np.isclose(entered[..., 1:], survivors, rtol=1e-9, atol=1e-9)
    if jumps.any():
        rows = columns.name_rows(grouped.account.kept(index), jumps.ravel()[grouped.cells])
        warn(
            f"The number entered does not follow from the row before in {rows}. At "
            f"{first_cell(labelled(entered, grouped.dims), jumps)} it is {show(entered[jumps][0])}, where "
            f"{show(survivors[jumps[..., 1:]][0])} were left. It is used as given: check it, or allow for late entry."
        )
