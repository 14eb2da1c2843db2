"""A life table in full, or any slice of one: every age, group by group."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.actuarial.life_table_summary import life_facts
from ipfsurv.report.labelled import labels_of, readable_frame, selection_facts
from ipfsurv.results.summary import Summary

MOST_ROWS = 25_000
"""Enough for a century of single years and two sexes, and still a file that can be sent."""
_LIFE = {
    "mx": "death rate",
    "qx": "probability of dying in the interval",
    "px": "probability of surviving it",
    "ax": "time lived in it by those who die there",
    "lx": "survivors at its start",
    "dx": "deaths in it",
    "Lx": "time lived in it",
    "Tx": "time lived from its start on",
    "ex": "expectation of life at its start",
    "qx_by_cause": "probability of dying of each cause, with the others acting",
    "dx_by_cause": "deaths from each cause",
    "by_law": "whether the rate comes from the closing law",
}
_FOLLOW_UP = {
    "at_risk": "those who entered, less half of those withdrawn",
    "qx": _LIFE["qx"],
    "survival": "probability of surviving to its end",
}
_MONEY = ("annuity_due", "assurance", "pure_endowment")
_OF_LIFE_ONLY = {*_LIFE, *_MONEY, "lx_lower", "lx_upper", "ex_se", "ex_lower", "ex_upper"} - {"qx", "px"}
_SPARE = {"px": "qx", "ax": "Lx", "lx_lower": "Lx", "lx_upper": "Lx", "ex_se": "Lx"}
"""A whole table is too wide for a page. Each of these is left out beside the variable named, which marks one."""
_COUNTS = ("lx", "dx", "Lx", "Tx")
_WHOLE_FROM = 100_000
"""With a radix as large, counts are printed as whole numbers, as offices print them."""
_BY_CAUSE = {"qx_by_cause": "Probability of dying of each cause", "dx_by_cause": "Deaths from each cause"}


def is_life_table(data: xr.Dataset) -> bool:
    return not _OF_LIFE_ONLY.isdisjoint(data) or "qx" in data or "px" in data


def whole_life_table(table: xr.Dataset) -> Summary:
    is_life = "radix" in table.attrs or not _OF_LIFE_ONLY.isdisjoint(table) or "level" not in table.attrs
    table = table[[name for name in table if _SPARE.get(str(name)) not in table]]
    if "Lx" in table and table.attrs.get("radix", 0) >= _WHOLE_FROM:
        table = table.assign({name: table[name].round() for name in _COUNTS if name in table})
    time = next((str(dim) for dim in table.dims if f"{dim}_end" in table.coords and _is_time(table, dim)), None)
    facts = selection_facts(table) | (life_facts(table, time) if is_life else {})
    if "by_law" in table and "Closed" in facts and len(table) > 1:
        table = table.drop_vars("by_law")
    meanings = _LIFE if is_life else _FOLLOW_UP
    key = [f"{name}: {meaning}" for name, meaning in meanings.items() if name in table and name not in facts]
    if key:
        facts["Columns"] = "; ".join(key)
    if isinstance(level := table.attrs.get("level"), float):
        facts["Limits"] = f"{100 * level:g}% confidence"
    title = "Life table" if is_life else "Follow-up life table"
    if time is None:
        return Summary(title, facts, _tables(table, None))
    return Summary(title, facts, *_by_group(table, time))


def _is_time(table: xr.Dataset, dim: Hashable) -> bool:
    return table[dim].attrs.get("role") == "time"


def _by_group(table: xr.Dataset, time: str) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """The tables, and any notes."""
    groups = [dim for dim in min((values.dims for values in table.values()), key=len) if dim != time]
    if not groups:
        return _tables(table, time), []
    tables, notes = {}, []
    if glance := [name for name in ("ex", "ex_lower", "ex_upper", *_MONEY) if name in table and table.sizes[time]]:
        tables[f"Each group at {time} {labels_of(table, time)[0]}"] = readable_frame(table[glance].isel({time: 0}))
    places = list(np.ndindex(*(table.sizes[dim] for dim in groups)))
    if len(places) > (most := max(MOST_ROWS // max(table.sizes[time], 1), 1)):
        notes.append(f"Only the last {most:,} of {len(places):,} tables are shown. Report on fewer groups at a time.")
    labels = [labels_of(table, dim) for dim in groups]
    for place in places[-most:]:
        own = table.isel(dict(zip(groups, place, strict=True)))
        name = ", ".join(f"{level.name} {level[i]}" for level, i in zip(labels, place, strict=True))
        if "reason" in own.coords and own["reason"].item():
            notes.append(f"No life expectancy for {name}: {own['reason'].item()}")
        tables |= {f"{caption or 'The table'}: {name}": frame for caption, frame in _tables(own, time).items()}
    return tables, notes


def _tables(table: xr.Dataset, time: str | None) -> dict[str, pd.DataFrame]:
    """The table itself, and then its causes."""
    causes = [name for name in _BY_CAUSE if name in table]
    others = [name for name in table if name not in causes]
    tables = {"": readable_frame(table[others])} if others else {}
    for name in causes:
        by_cause = table[name]
        cause = [dim for dim in by_cause.dims if dim != time][-1:]
        if cause:
            by_cause = by_cause.assign_coords({cause[0]: by_cause[cause[0]].astype(str)})
        tables[_BY_CAUSE[name]] = readable_frame(by_cause.to_dataset(*cause))
    return tables
