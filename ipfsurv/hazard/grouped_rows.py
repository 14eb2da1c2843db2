"""A frame of deaths and exposure, whose columns are typed as those of records are."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.cube.dimension import Dimension, Levels, dataset, labelled
from ipfsurv.cube.ledger import NO_EXPOSURE, TOTALS, Account
from ipfsurv.errors import DataError, ModelError, listing, plural, warn
from ipfsurv.formula.parsing import Formula
from ipfsurv.formula.variables import Variables
from ipfsurv.grouped.rows import Key, Rows
from ipfsurv.hazard.cell_data import CellData
from ipfsurv.hazard.reference import Reference
from ipfsurv.hazard.table_data import ROW, Counted, TableData
from ipfsurv.io import columns as checks
from ipfsurv.labels.names import match_name
from ipfsurv.records.reading import read_covariates
from ipfsurv.results.identity import Identity
from ipfsurv.solvers.arrays import Floats
from ipfsurv.standards.lookup import standard_dimensions


@dataclass(frozen=True)
class GroupedOptions:
    """The arguments of `fit` that describe grouped rows."""

    deaths: str
    exposure: str | None = None
    time: str | None = None
    end: str | None = None
    offset: str | None = None
    cluster: str | None = None
    missing: str = "drop"

    def covariates_among(self, names: list[Any]) -> list[str]:
        """What `.` stands for."""
        own = checks.named([self.deaths, self.exposure, self.end, self.offset, self.cluster])
        taken = {match_name(name, names) for name in own}
        return [name for name in names if isinstance(name, str) and name not in taken]


def read_grouped(
    table: Any, formula: Formula, options: GroupedOptions, standard: Any, *, excess: bool
) -> tuple[TableData, Variables]:
    if options.deaths in formula.columns:
        raise ModelError(f"The deaths {options.deaths!r} are the response, so they cannot be in the model.")
    by_standard = standard_dimensions(standard)
    named = [*formula.columns, *by_standard, options.time, options.offset, options.cluster]
    rows = Rows(table, [options.deaths, options.exposure], named, options.end, keep_totals=False)
    frame = pd.DataFrame({name: rows.labels(name) for name in rows.frame}, copy=False)
    variables = Variables.of(frame, formula, checks.named([options.time]))
    if mixed := [name for name in by_standard if name in variables.continuous]:
        raise ModelError(
            f"The standard is by {listing(mixed)}, which the model takes as continuous. Name its intervals with "
            "time=, or give the standard a copy of the column under another name."
        )
    keys = rows.keys(
        [name for name in dict.fromkeys([*variables.factors, *by_standard]) if name != options.time], options.time
    )
    deaths = rows.amounts[options.deaths]
    exposure = np.ones(len(rows)) if options.exposure is None else rows.amounts[options.exposure]
    account = Account(rows.frame.index, deaths, exposure * (options.exposure is not None), options.missing)
    account.drop(TOTALS, rows.totals)
    covariates = read_covariates(frame, variables.continuous, options.offset, options.cluster, account)
    _account(rows, keys, account, deaths, exposure)

    cells = _as_cells(account, account.kept(deaths), account.kept(exposure), has_exposure=options.exposure is not None)
    levels = {key.dim.name: _used_levels(key, account) for key in keys}
    numbers = {name: account.kept(values).copy() for name, values in covariates.numbers.items()}
    clusters = account.kept(covariates.clusters)
    if clusters is not None and clusters.min() == clusters.max():
        raise ModelError("Robust errors need more than one cluster.")
    places = {name: column.codes for name, column in levels.items()}
    counted = Counted(levels | numbers, places, account.kept(covariates.offset), clusters)
    dims = [column.dim for column in levels.values()]
    reference = None if standard is None else Reference.of(standard, dims, is_background=excess)
    return TableData(cells, counted, reference, _identity(cells, counted)), variables


def _account(rows: Rows, keys: list[Key], account: Account, deaths: Floats, exposure: Floats) -> Account:
    rows.exclude_gaps(account, keys)
    if account.kept(stray := (exposure == 0) & (deaths > 0)).any():
        lost, where = (
            account.kept(deaths * stray).sum(),
            checks.name_rows(account.kept(account.index), account.kept(stray)),
        )
        warn(f"Left out {plural(lost, 'death')} without exposure, in {where}.")
    account.drop(NO_EXPOSURE, exposure == 0)
    if not len(account.kept(deaths)):
        raise DataError("No row has any exposure, so there is nothing to fit.")
    return account


def _used_levels(key: Key, account: Account) -> Levels:
    codes = account.kept(key.codes)
    if key.dim.intervals is not None:
        return Levels(key.dim, codes)
    found = checks.Factor(key.dim.labels, codes).used()
    return Levels(Dimension(key.dim.name, found.labels), found.codes)


def _as_cells(account: Account, deaths: Floats, exposure: Floats, *, has_exposure: bool) -> CellData:
    """Rows keep their labels, if those tell them apart."""
    index = (
        account.index if account.index.nlevels == 1 and account.index.is_unique else pd.RangeIndex(len(account.index))
    )
    dims = [Dimension(ROW, account.kept(index))]
    spent = labelled(exposure, dims) if has_exposure else labelled(exposure, dims).assign_attrs(kind="unit")
    ledger = account.ledger(deaths.sum(), exposure.sum() if has_exposure else 0)
    return CellData.of_cube(dataset({"deaths": deaths, "exposure": spent}, dims, ledger.attrs()))


def _identity(cells: CellData, counted: Counted) -> Identity:
    """Sums that change with the data, and not with the order of rows."""
    deaths, exposure = cells.deaths, cells.exposure
    sums: dict[str, Any] = {
        "rows, deaths or exposure": [len(deaths), deaths.sum(), exposure.sum(), deaths @ exposure],
        "offsets": [0, 0] if counted.offset is None else [deaths @ counted.offset, exposure @ counted.offset],
        "standards": 1.0,
    }
    for name, column in counted.columns.items():
        if isinstance(column, Levels):
            sums[f"levels of {name!r}"] = np.bincount(column.codes, deaths, len(column.dim))[
                np.argsort(column.dim.names())
            ]
        else:
            sums[f"values of {name!r}"] = [deaths @ column, exposure @ column]
    return Identity({"likelihoods": "grouped rows"}, sums, {})
