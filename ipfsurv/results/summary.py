"""One way to present a result: in a terminal, in a notebook and in the report."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.cube.ledger import Ledger
from ipfsurv.errors import plural, printable

_MOST_ROWS = 60
"""Of a printed table, as in pandas."""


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
    if size >= 1e12 or 0 < size < 1e-3:
        return f"{value:.3e}"
    if size % 1 == 0:
        return f"{int(value):,}" if size >= 1e4 else str(int(value))
    return f"{value:,.{4 if size < 10 else 2 if size < 1e5 else 0}f}"


def _aligned(column: pd.Series) -> list[str]:
    """Numbers with one count of decimals: enough for the typical value, and no more than the largest can bear."""
    values = column.to_numpy(float, na_value=np.nan)
    sizes = np.sort(np.abs(values[np.isfinite(values) & (values != 0)]))
    if not len(sizes) or sizes[-1] >= 1e12:
        return [number(value) for value in values]
    typical, largest = np.floor(np.log10(sizes[[len(sizes) // 3, -1]]))
    decimals = int(max(min(3 - typical, 6, 6 - largest), 2 * (largest < 5))) if (sizes % 1).any() else 0
    comma = "," if largest > 3 or decimals else ""
    return [
        f"{value:{comma}.{decimals}f}" if value == 0 or 10.0**-decimals <= abs(value) < np.inf else number(value)
        for value in values
    ]


def probability(value: float) -> str:
    return "–" if np.isnan(value) else "<0.0001" if value < 1e-4 else f"{value:.4f}"


def chi_square(statistic: float, df: float, p_value: float) -> str:
    return f"{number(round(statistic, 8))} on {number(df)} df" + ("" if np.isnan(p_value) else _p(p_value))


def _p(value: float) -> str:
    return ", p < 0.0001" if value < 1e-4 else f", p = {value:.4f}"


def outcome(converged: bool, iterations: int) -> str:
    return f"{'converged in' if converged else 'NOT converged after'} {plural(iterations, 'iteration')}"


def left_out_fact(ledger: Ledger, counted: str = "death") -> dict[str, str]:
    losses = ledger.losses(counted)
    return {"Left out": "; ".join(losses.values())} if losses else {}


def formatted(table: pd.DataFrame) -> tuple[list[str], list[list[str]], list[bool]]:
    """The header and rows of a table as text, index first, and which columns are numbers."""
    named = any(name is not None for name in table.index.names) or not isinstance(table.index, pd.RangeIndex)
    levels = range(table.index.nlevels if named else 0)
    header = [printable(str(name or "")) for name in table.index.names[: len(levels)]]
    columns = [[printable(str(label)) for label in table.index.get_level_values(level)] for level in levels]
    numeric = [False] * len(header)
    for name, column in table.items():
        header.append(printable(" ".join(map(str, name)) if isinstance(name, tuple) else str(name)))
        numeric.append(column.dtype.kind in "iuf")
        if numeric[-1] and not header[-1].endswith("p_value"):
            columns.append(_aligned(column))
        else:
            columns.append([probability(value) if numeric[-1] else number(value) for value in column])
    return header, [list(row) for row in zip(*columns, strict=True)], numeric


def table_text(table: pd.DataFrame, most: int | None = _MOST_ROWS) -> str:
    header, rows, numeric = formatted(table.iloc[:most])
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
        facts = [f"  {printable(name):{width}}  {printable(value)}" for name, value in self.facts.items()]
        parts = ["\n".join([printable(self.title), *facts])]
        parts += [f"{printable(caption)}\n{table_text(table)}".lstrip("\n") for caption, table in self.tables.items()]
        if self.notes:
            parts.append("\n".join(fill(f"Note: {printable(n)}", 110, subsequent_indent="  ") for n in self.notes))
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


class Result(ABC):
    """A result shows its summary wherever it is printed."""

    @abstractmethod
    def summary(self) -> Summary: ...

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
