"""The cube of one table of deaths and exposure."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ipfsurv.cube.contingency import ALIASES
from ipfsurv.cube.dimension import check_dimension_names, dataset, labelled
from ipfsurv.cube.exclusions import Account
from ipfsurv.cube.grouped import Cells, Key, Rows
from ipfsurv.cube.schema import name_cells
from ipfsurv.cube.shared_exposure import counted_once, warn_of_repeats
from ipfsurv.errors import DataError, plural, show, warn
from ipfsurv.io import columns
from ipfsurv.solvers.arrays import Floats

_COUNTS = ("n", "count", "counts", "freq", "frequency", "deaths")
_FEW_DEATHS = 0.01
"""The share of deaths that the oldest ages may lose for want of exposure, and still borrow the rate before them."""


@dataclass(frozen=True)
class CountOptions:
    """What `from_counts` was told of the rows: the names of columns, and what to leave out."""

    deaths: str | None
    """None if each row counts once."""
    exposure: str | None
    by: Sequence[str]
    time: str | None
    end: str | None
    cause: str | None
    missing: str
    keep_totals: bool
    absent: str | None = None


def counts_cube(table: Any, options: CountOptions) -> xr.Dataset:
    rows = Rows(
        table,
        [options.deaths, options.exposure],
        [*options.by, options.time, options.cause],
        options.end,
        options.keep_totals or options.deaths is None,
    )
    keys = rows.keys(options.by, options.time)
    if options.deaths is None:
        _warn_of_unused_counts(rows)
    deaths = np.ones(len(rows)) if options.deaths is None else rows.amounts[options.deaths]
    cause = [] if options.cause is None else [cause_key(rows, options.cause)]
    if options.exposure is not None and cause:
        usable = ~np.isnan(deaths) & (cause[0].codes >= 0)
        rows.amounts[options.exposure] = counted_once(rows, keys, cause[0], options.exposure, usable)
    elif options.exposure is not None:
        warn_of_repeats(rows, options.by, options.time, options.exposure, deaths)
    spent = np.zeros(len(rows)) if options.exposure is None else rows.amounts[options.exposure]
    account = Account(rows.frame.index, deaths, spent, options.missing)
    rows.exclude_gaps(account, [*keys, *cause], "observation" if options.exposure is None else "death")

    by_cause, cells = Cells([*cause, *keys], account), Cells(keys, account)
    check_dimension_names(by_cause.dims)
    counts, exposure = by_cause.add_up(deaths), labelled(cells.add_up(spent), cells.dims)
    attrs = account.ledger(counts.sum(), exposure.values.sum()).attrs()
    if options.exposure is None:
        return _contingency_table(labelled(counts, by_cause.dims), _in_model(cells, options), attrs)
    return ending_with_exposure(dataset({"deaths": counts, "exposure": exposure}, by_cause.dims, attrs), keys, deaths)


def _warn_of_unused_counts(rows: Rows) -> None:
    if found := [name for name in rows.other if name.lower() in _COUNTS and columns.is_numeric(rows.other[name])]:
        warn(f"Each row counts once, but there is a column {found[0]!r}. If it holds counts, name it with deaths=.")


def _in_model(cells: Cells, options: CountOptions) -> xr.DataArray:
    """Among raw rows, a cell without any is plainly a count of zero. Among counts it may have been left out."""
    present = labelled(cells.have_rows(), cells.dims)
    if options.absent == "zero" or (options.absent is None and options.deaths is None):
        return xr.ones_like(present)
    if options.absent is None and not present.all():
        warn(
            f"There is no row for {plural(int((~present).sum()), 'cell')}, at {name_cells(present, ~present.values)}. "
            "Those are taken as structural zeros, which are out of the model. If nobody was seen there, give "
            "absent='zero' (--absent zero); if nobody could be, absent='structural' ends this warning."
        )
    return present


def _contingency_table(counts: xr.DataArray, in_model: xr.DataArray, attrs: dict[str, str]) -> Any:
    if set(ALIASES) & set(counts.dims):
        return counts.where(in_model).rename("count").assign_attrs(attrs)
    return xr.Dataset({"deaths": counts, "exposure": in_model.astype(float).assign_attrs(kind="unit")}, attrs=attrs)


def cause_key(rows: Rows, cause: str) -> Key:
    key = rows.group(cause, role="cause")
    if not len(key.dim):
        raise DataError(f"Column {cause!r} is empty, so it has no causes to tell apart. Leave out cause=.")
    return key


def ending_with_exposure(cube: xr.Dataset, keys: Sequence[Key], deaths: Floats) -> xr.Dataset:
    """Without its oldest ages, if they are open and many deaths there were left out for want of exposure.

    Left in as empty cells, they would look like ages that nobody reached, and a life table would close over them.
    """
    spans = keys[-1].dim.intervals if keys else None
    if spans is None or spans.ends[-1] < np.inf:
        return cube
    filled = [(cube[name].values.reshape(-1, len(spans)) > 0).any(axis=0) for name in ("deaths", "exposure")]
    count = int(np.flatnonzero(filled[0] | filled[1]).max(initial=-1)) + 1
    lost = np.nansum(deaths[keys[-1].codes >= count])
    if not count or lost <= _FEW_DEATHS * (lost + cube["deaths"].values.sum()):
        return cube
    warn(
        f"From {spans.name} {show(spans.starts[count])} on there are {plural(lost, 'death')} but no exposure, so the "
        "cube ends there. It gives no life expectancy, only the time lived before that age. Supply the exposure."
    )
    return cube.isel({spans.name: slice(count)})
