"""Levels and coefficients as they are printed, where that differs from the names by which they are looked up."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from html import escape
from textwrap import wrap
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.cube.dimension import Dimension
from ipfsurv.cube.ledger import Ledger
from ipfsurv.errors import plural, printable, reworded

_MOST_ROWS = 60
"""Of a printed table, as in pandas."""
_WIDTH = 110
"""Characters, at which facts and notes wrap."""
_FIXED = (1e-6, 1e12)
"""Sizes outside these are written with an exponent."""
_COUNTS = re.compile("deaths|records|respondents|rows|cells|censored|at.risk|actual|observed|count$")
"""Columns of counts. Weights or estimates can make them fractional, which matters only in a small one."""
_TOTALS = re.compile("expected|exposure|total|target|after|penalty|^(chi_square|statistic|g2|deviance|lr|aic|bic)$")
"""Like counts, these columns are not calendar years, whatever their values."""


def number(value: Any) -> str:
    """A value as a table shows it: about five significant digits, and a dash for what is not there."""
    if value is None or value is pd.NA:
        return "–"
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not isinstance(value, float | int | np.number):
        return printable(str(value))
    if np.isnan(value) or np.isinf(value):
        return "–" if np.isnan(value) else str(float(value))
    size = abs(float(value))
    if size >= _FIXED[1] or 0 < size < _FIXED[0]:
        return f"{value:.3e}"
    if _is_whole(size):
        return f"{round(float(value)):,}"
    return f"{value:,.{max(4, _decimals(size, 3)) if size < 10 else 2 if size < 1e5 else 0}f}"


def _is_whole(sizes: Any) -> bool:
    """But for the rounding that a sum leaves."""
    return bool(np.all(np.abs(sizes - np.round(sizes)) <= 1e-12 * sizes))


def _decimals(size: float, digits: int) -> int:
    """How many show so many significant digits."""
    return max(digits - 1 - int(np.floor(np.log10(size))), 0)


def could_be_years(values: Any) -> bool:
    return bool(np.all((values >= 1600) & (values <= 2200)))


def _aligned(column: pd.Series) -> list[str]:
    """Numbers with the decimals that suit the typical one. A small one gets more, and a huge one fewer."""
    values = column.to_numpy(float, na_value=np.nan)
    ordinary = (np.abs(values) >= _FIXED[0]) & (np.abs(values) < _FIXED[1])
    if not ordinary.any():
        return [number(value) for value in values]
    sizes = np.sort(np.abs(values[ordinary]))
    name = str(column.name)
    counts = _COUNTS.search(name) is not None
    years = could_be_years(values[np.isfinite(values)]) and not counts and not _TOTALS.search(name)
    whole, shared = _is_whole(sizes) and name != "ratio", _shared_decimals(sizes)

    def text(value: float) -> str:
        size = abs(value)
        if whole or (counts and (size >= 100 or _is_whole(size))):
            decimals = 0
        else:
            decimals = min(max(shared, _decimals(size, 3)), _decimals(size, 8)) if size else shared
        return f"{value + 0.0:{'' if years else ','}.{decimals}f}"

    fixed = ordinary | (values == 0)
    return [text(value) if plain else number(value) for value, plain in zip(values, fixed, strict=True)]


def _ratios_with_limits(table: pd.DataFrame) -> dict[str, list[str]]:
    """Ratios and their limits are read across, so the three columns share their decimals."""
    names = ["ratio", "lower", "upper"]
    if not table.columns.is_unique or not all(name in list(table) and table[name].dtype.kind == "f" for name in names):
        return {}
    cells = _aligned(pd.concat([table[name] for name in names]).rename("ratio"))
    return {name: cells[place * len(table) : (place + 1) * len(table)] for place, name in enumerate(names)}


def _shared_decimals(sizes: Any) -> int:
    """Of a column, from its sizes in order. It takes one more if the smallest then needs none of its own."""
    typical, largest = sizes[len(sizes) // 3], sizes[-1]
    decimals = max(min(_decimals(typical, 4), 6), 2 if largest < 1e5 else 0)
    return decimals + 1 if _decimals(sizes[0], 3) == decimals + 1 else decimals


def _on_the_point(cells: Sequence[str]) -> list[str]:
    """Padded on the right, so that the decimal points of a column line up."""
    tails = [len(cell) - cell.index(".") if "." in cell else 0 for cell in cells]
    longest = max((tail for tail, cell in zip(tails, cells, strict=True) if "e" not in cell), default=0)
    return [cell if cell == "–" else cell + " " * (longest - tail) for cell, tail in zip(cells, tails, strict=True)]


def probability(value: float) -> str:
    return "–" if np.isnan(value) else "<0.0001" if value < 1e-4 else f"{value:.4f}"


def chi_square(statistic: float, df: float, p_value: float) -> str:
    if np.isnan(statistic):
        return f"not determined, on {number(df)} df"
    return f"{number(round(statistic, 8))} on {number(df)} df" + ("" if np.isnan(p_value) else _p(p_value))


def _p(value: float) -> str:
    return ", p < 0.0001" if value < 1e-4 else f", p = {value:.4f}"


def outcome(converged: bool, iterations: int) -> str:
    return f"{'converged in' if converged else 'NOT converged after'} {plural(iterations, 'iteration')}"


def left_out_fact(ledger: Ledger, counted: str = "death") -> dict[str, str]:
    losses = ledger.losses(counted)
    return {"Left out": "; ".join(losses.values())} if losses else {}


def _label(label: Any) -> str:
    return printable(str(label).removesuffix(".0") if isinstance(label, float) else str(label))


def formatted(table: pd.DataFrame) -> tuple[list[str], list[list[str]], list[bool]]:
    """The header and rows of a table as text, index first, and which columns are numbers."""
    named = any(name is not None for name in table.index.names) or not isinstance(table.index, pd.RangeIndex)
    levels = range(table.index.nlevels if named else 0)
    header = [printable(str(name or "")) for name in table.index.names[: len(levels)]]
    columns = [[_label(label) for label in table.index.get_level_values(level)] for level in levels]
    numeric, with_limits = [False] * len(header), _ratios_with_limits(table)
    for name, column in table.items():
        header.append(printable(" ".join(map(str, name)) if isinstance(name, tuple) else str(name)))
        contents = pd.api.types.infer_dtype(column)
        numeric.append(column.dtype.kind in "iuf" or contents == "mixed-integer-float")
        if contents == "categorical" or (contents == "integer" and not numeric[-1]):
            columns.append(["–" if pd.isna(label) else printable(str(label)) for label in column])
        elif column.dtype.kind not in "iuf":
            columns.append([number(value) for value in column])
        elif header[-1].endswith("p_value") or table.columns.name == "p_value":
            columns.append([probability(value) for value in column])
        elif name in with_limits:
            columns.append(with_limits[str(name)])
        else:
            columns.append(_aligned(column))
    return header, [list(row) for row in zip(*columns, strict=True)], numeric


def table_text(table: pd.DataFrame, most: int | None = _MOST_ROWS) -> str:
    header, rows, numeric = formatted(table.iloc[:most])
    columns = zip(zip(*rows, strict=True), numeric, strict=False)
    rows = [list(row) for row in zip(*(_on_the_point(c) if right else c for c, right in columns), strict=True)]
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [
        "  ".join(c.rjust(w) if right else c.ljust(w) for c, w, right in zip(row, widths, numeric, strict=True))
        for row in (header, *rows)
    ]
    rest = [f"... and {len(table) - len(rows):,} more rows"] if len(table) > len(rows) else []
    return "\n".join(line.rstrip() for line in lines + rest)


def table_html(table: pd.DataFrame, most: int | None = _MOST_ROWS) -> str:
    header, rows, numeric = formatted(table.iloc[:most])

    def line(tag: str, row: list[str]) -> str:
        sides = ("right" if right else "left" for right in numeric)
        cells = (f'<{tag} style="text-align:{s}">{escape(c)}</{tag}>' for c, s in zip(row, sides, strict=True))
        return f"<tr>{''.join(cells)}</tr>"

    rest = f"<p>... and {len(table) - len(rows):,} more rows</p>" if len(table) > len(rows) else ""
    body = "".join(line("td", row) for row in rows)
    return f'<table class="tex2jax_ignore"><thead>{line("th", header)}</thead><tbody>{body}</tbody></table>{rest}'


def _wrapped(lead: str, text: str) -> str:
    """With later lines under the first. Names and paths are never broken."""
    lines = wrap(printable(text), max(_WIDTH - len(lead), 40), break_long_words=False, break_on_hyphens=False)
    return lead + f"\n{' ' * len(lead)}".join(lines)


@dataclass(frozen=True, eq=False)
class Summary:
    """A result in words and tables, as its `summary` method gives it.

    Attributes
    ----------
    title : str
        What kind of result it is.
    facts : dict of str
        A few short lines, by name.
    tables : dict of pandas.DataFrame
        By caption.
    notes : list of str
        What a reader must not miss.
    """

    title: str
    facts: Mapping[str, str]
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    notes: Sequence[str] = ()

    def __repr__(self) -> str:
        width = max((len(printable(name)) for name in self.facts), default=0)
        facts = [_wrapped(f"  {printable(name):{width}}  ", value) for name, value in self.facts.items()]
        parts = ["\n".join([printable(self.title), *facts])]
        parts += [f"{printable(caption)}\n{table_text(table)}".lstrip("\n") for caption, table in self.tables.items()]
        if self.notes:
            parts.append("\n".join(_wrapped("Note: ", note) for note in self.notes))
        return "\n\n".join(parts)

    def _repr_html_(self) -> str:
        facts = "".join(
            f'<tr><th style="text-align:left">{escape(name)}</th><td style="text-align:left">{escape(value)}</td></tr>'
            for name, value in self.facts.items()
        )
        tables = "".join(f"<p><b>{escape(caption)}</b></p>{table_html(t)}" for caption, t in self.tables.items())
        notes = "".join(f"<p><i>Note:</i> {escape(note)}</p>" for note in self.notes)
        head = f"<p><b>{escape(self.title)}</b></p><table>{facts}</table>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{head}{tables}{notes}</div>'


def in_readers_words(summary: Summary) -> Summary:
    """With its facts and notes `reworded`."""
    facts = {name: reworded(fact) for name, fact in summary.facts.items()}
    return replace(summary, facts=facts, notes=[reworded(note) for note in summary.notes])


class Result(ABC):
    """A result shows its summary wherever it is printed."""

    @abstractmethod
    def summary(self) -> Summary: ...

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def level_names(dim: Dimension) -> list[str]:
    """As `Dimension.names`, but single calendar years are "2019", and not "2019–2020"."""
    span = dim.intervals
    if span is None or span.risk_sets or not could_be_years(span.starts):
        return dim.names()
    closed = np.isfinite(span.ends)
    if (span.widths[closed] != 1).any() or (span.starts % 1).any():
        return dim.names()
    return [f"{start:.0f}" if ends else f"{start:.0f}+" for start, ends in zip(span.starts, closed, strict=True)]


def coefficient_names(names: pd.Index, dims: Iterable[Dimension]) -> pd.Index:
    for dim in (dim for dim in dims if dim.intervals is not None):
        for name, printed in zip(dim.names(), level_names(dim), strict=True):
            if name != printed:
                names = names.str.replace(f"{dim.name}[{name}]", f"{dim.name}[{printed}]", regex=False)
    return names


def group_index(groups: Sequence[Dimension]) -> pd.MultiIndex:
    """A row for each combination of levels."""
    return pd.MultiIndex.from_product([level_names(dim) for dim in groups], names=[dim.name for dim in groups])


def size_text(cells: int, dims: Sequence[Dimension]) -> str:
    """Such as "24 cells (sex 2 × age 12)", or "12 cells by age"."""
    if len(dims) < 2:
        return plural(cells, "cell") + "".join(f" by {dim.name}" for dim in dims)
    return f"{plural(cells, 'cell')} ({' × '.join(f'{dim.name} {len(dim):,}' for dim in dims)})"


def selected_in(data: object) -> list[Dimension]:
    """The dimensions of a Dataset that `sel` reduced to one level."""
    if not isinstance(data, xr.Dataset):
        return []
    single = {str(name): values.values[None] for name, values in data.coords.items() if values.ndim == 0}
    found = []
    for name in single:
        if not (name.endswith("_end") and name.removesuffix("_end") in single):
            own = {each: (name, single[each]) for each in (name, f"{name}_end") if each in single}
            found.append(Dimension.of(xr.Dataset(coords=own), name))
    return found
