"""A life table cut down to what fits a screen or a page."""

import numpy as np
import xarray as xr

from ipfsurv.results.summary import Summary, number

_ROWS = 30
"""About a screenful."""
_LIFE = ["mx", "qx", "lx", "dx", "Lx", "Tx", "ex", "ex_lower", "ex_upper"]
_FOLLOW_UP = ["entered", "withdrawn", "deaths", "expected", "qx", "survival", "se", "lower", "upper"]


def _some(count: int, most: int) -> list[int]:
    """Evenly spaced places, and the last."""
    step = next(step for step in (1, 2, 5, 10, count // most + 1) if count <= most * step)
    return sorted({*range(0, count, step), count - 1})


def life_table_summary(table: xr.Dataset) -> Summary:
    """For a result of `life_table` or `follow_up_table`: the last few groups, at round ages."""
    *groups, time = map(str, table["qx"].dims)
    is_life = "ex" in table
    columns = [name for name in (_LIFE if is_life else _FOLLOW_UP) if name in table]
    count, ages = table["qx"].size // table.sizes[time], _some(table.sizes[time], _ROWS)
    frame = table[columns].to_dataframe([*groups, time])[columns]
    tables = {}
    if count > 2:
        edge = frame.iloc[0 if is_life else table.sizes[time] - 1 :: table.sizes[time]][
            columns[-3 if is_life else -4 :]
        ]
        pairs = np.array(_some(count // table.sizes[groups[-1]], 12))[:, None] * table.sizes[groups[-1]]
        rows = (
            (pairs + np.arange(table.sizes[groups[-1]])).ravel() if table.sizes[groups[-1]] < 6 else _some(count, _ROWS)
        )
        tables["Each group" if len(rows) == count else "Some of the groups"] = edge.iloc[rows]
    for group in range(max(count - 2, 0), count):
        own = frame.iloc[group * table.sizes[time] + np.array(ages)]
        caption = ", ".join(f"{name} {own.index.get_level_values(name)[0]}" for name in groups) or "The table"
        tables[caption] = own.droplevel(groups) if groups else own
    facts = {"Tables": f"{count:,}, of {table.sizes[time]} intervals of {time}"}
    if is_life:
        facts |= {"Radix": number(table.attrs.get("radix")), "ex": str(table.attrs.get("ex", "life expectancy"))}
    partial = count > 2 or len(ages) < table.sizes[time]
    notes = ["This is an extract. Write the whole table to a CSV or Excel file with --output."] if partial else []
    return Summary("Life table" if is_life else "Follow-up life table", facts, tables, notes)
