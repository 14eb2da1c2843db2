"""Dated records on one continuous clock: days / 365.25 since an origin, or else since entry."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ipfsurv.cube import columns
from ipfsurv.cube.exclusions import gaps
from ipfsurv.cube.follow_up import FollowUp
from ipfsurv.cube.plan import Plan
from ipfsurv.errors import DataError
from ipfsurv.solvers.arrays import Floats

_DAYS_IN_YEAR = 365.25
_MILLISECONDS_IN_DAY = 86_400_000


def follow_up_from(frame: pd.DataFrame, plan: Plan, origin: str | None) -> FollowUp:
    """Without a column of entries, each row enters at its origin."""
    if origin is not None and not columns.is_dates(frame[origin]):
        raise DataError(
            f"origin= names the date from which time counts, but {origin!r} holds {frame[origin].dtype} values. "
            "Convert text with pandas.to_datetime. With times as numbers, leave origin out, and give entry and time "
            "on the clock that you want."
        )
    return replace(plan, entry=plan.entry or origin).follow_up(frame)


def origin_days(frame: pd.DataFrame, plan: Plan, origin: str | None, rows: FollowUp) -> Floats | None:
    """With dates, the day on which each row's clock reads 0. Rows that have none are left out."""
    if origin is None or plan.entry is None:
        return rows.entry if rows.dated else None
    if not rows.dated:
        raise DataError(f"The origin {origin!r} holds dates, so {plan.time!r} and the entry must too.")
    origins = columns.days(frame[origin], columns.time_zone(frame[plan.entry]))
    rows.account.drop_missing({origin: gaps(origins)})
    early = (origins > rows.entry) & rows.account.is_kept()
    columns.refuse(frame[origin], early, f"cannot be after the entry {plan.entry!r}")
    return origins


def years_since(origins: Floats, days: Floats | float) -> Floats:
    """To the millisecond, since a time of day is no exact fraction of a day, and equal spans must tie."""
    return np.round((days - origins) * _MILLISECONDS_IN_DAY) / _MILLISECONDS_IN_DAY / _DAYS_IN_YEAR


def in_years(rows: FollowUp, origins: Floats) -> FollowUp:
    """The same rows, with the same account, timed from their origins."""
    entry = None if rows.entry is None or origins is rows.entry else years_since(origins, rows.entry)
    return FollowUp(entry, years_since(origins, rows.exit), rows.died, rows.weights, rows.account)
