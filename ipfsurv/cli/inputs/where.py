"""--where: on the rows of records, and on the dimensions of a cube."""

from argparse import Namespace
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.cli.inputs.files import read_in_parts
from ipfsurv.cli.options import given
from ipfsurv.cube.dimension import Dimension
from ipfsurv.cube.ledger import Account, Ledger
from ipfsurv.cube.schema import dimensions
from ipfsurv.errors import DataError, check_dimensions, listing, silenced, unknown
from ipfsurv.io import columns
from ipfsurv.io.columns import UNSELECTED
from ipfsurv.records.conditions import Condition, select_rows
from ipfsurv.records.plan import Plan
from ipfsurv.records.reading import read_follow_up

MANY_LEVELS = 20
"""More values with fractions than this in one column are measurements, and hardly the labels of groups."""


class Distinct(NamedTuple):
    """These are the counts of a column's distinct numbers. Counting stops soon after `MANY_LEVELS`."""

    values: int
    fractions: int


def count_distinct(name: str, args: Namespace) -> Distinct:
    """Count a column's distinct numbers, reading the file no further than it takes to tell measurements from levels."""
    values: set[float] = set()
    fractions: set[float] = set()
    with silenced():  # it is read again, with its warnings
        for part in read_in_parts(args.file, args, [name]):
            column = columns.select(part, [name])[name].dropna()
            if not columns.is_numeric(column):
                continue

            numbers = pd.unique(columns.numbers(column, infinite=True))
            with_fractions = numbers[numbers != np.floor(numbers)]
            values.update(numbers[: MANY_LEVELS + 1])
            fractions.update(with_fractions[: MANY_LEVELS + 1])

            deciding = fractions if args.keeps_many_levels else values
            if len(deciding) > MANY_LEVELS:
                break
    return Distinct(len(values), len(fractions))


def are_measurements(name: str, distinct: Distinct, args: Namespace) -> bool:
    """Say whether a column's numbers are measurements, as opposed to levels.

    A column that is to have many levels is noted in `args.with_many_levels`, so that a command that cannot work with
    them can be run again without.
    """
    if distinct.values <= MANY_LEVELS:
        return False
    if distinct.fractions > MANY_LEVELS or not args.keeps_many_levels:
        return True

    args.with_many_levels.add(name)
    return False


def is_measured(condition: Condition, args: Namespace) -> bool:
    """Say whether a condition is on dates, or is a range of measurements. A level that the file lacks is refused."""
    seen = []
    with silenced():
        for part in read_in_parts(args.file, args, [condition.name]):
            column = columns.select(part, [condition.name])[condition.name].dropna()
            if len(column) and columns.is_dates(column):
                return True
            if len(column) and condition.is_range(column):
                return are_measurements(condition.name, count_distinct(condition.name, args), args)
            seen.append(column.drop_duplicates())
            if not _absent_levels(condition, pd.concat(seen)):
                return False
    _check_levels(condition, pd.concat(seen))
    return False


def _absent_levels(condition: Condition, column: pd.Series) -> list[str]:
    if condition.is_range(column) or condition.text in set(map(str, column.unique())):
        return []
    return [level for level in condition.levels if not replace(condition, text=level).holds(column).any()]


def _check_levels(condition: Condition, column: pd.Series) -> None:
    if absent := _absent_levels(condition, column):
        raise DataError(f"In {condition.name!r}: {unknown('level', absent[0], columns.factor(column).labels)}")


def selected(records: pd.DataFrame, args: Namespace) -> pd.DataFrame:
    """The rows that meet every condition. They carry the ledger of the others, which a result then adds to its own."""
    if not args.where:
        return records
    conditions = [Condition(*pair) for pair in args.where]
    named = columns.select(records, dict(args.where))
    for condition in conditions:
        _check_levels(condition, named[condition.name].drop_duplicates())
    account = Account(records.index, *_deaths_and_time(records, args), args.missing)
    select_rows(named, conditions, account)
    if not account.is_kept().any():
        raise DataError(f"{' '.join(map(str, conditions))} leaves no rows.")
    rows, deaths, time = (sum(amounts[i] for amounts in account.left_out.values()) for i in range(3))
    kept = records[account.is_kept()].copy()
    for name in kept.select_dtypes("category"):
        kept[name] = kept[name].cat.remove_unused_categories()
    kept.attrs[UNSELECTED] = Ledger((rows, deaths, time), (0, 0, 0), account.left_out)
    return kept


def _deaths_and_time(records: pd.DataFrame, args: Namespace) -> tuple[Any, Any]:
    entry = args.entry or getattr(args, "origin", None)
    plan = Plan(**given(args, "time", "event", "weights", "event_values", "window"), entry=entry)
    account = read_follow_up(columns.select(records, plan.columns), plan).account
    return account.deaths, account.time


def cut(cube: xr.Dataset, condition: Condition) -> xr.Dataset:
    """An interval goes by its start."""
    check_dimensions([condition.name], dimensions(cube))
    dim = Dimension.of(cube, condition.name)
    labels = pd.Series(dim.labels, name=dim.name)
    if not condition.is_range(labels):
        levels = [condition.text] if condition.text in dim.names() else condition.levels
        return cube.isel({dim.name: [dim.position(level) for level in levels]})
    if not len(places := np.flatnonzero(condition.holds(labels))):
        raise DataError(f"{condition} leaves nothing. The levels are {listing(dim.labels)}.")
    return cube.isel({dim.name: places})
