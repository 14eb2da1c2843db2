"""ipfsurv read"""

from argparse import Namespace

import pandas as pd

from ipfsurv.cli.inputs.files import read_frame
from ipfsurv.cli.output import Outcome
from ipfsurv.errors import listing, plural
from ipfsurv.io.findings import Findings, recording
from ipfsurv.labels.levels import in_order
from ipfsurv.results.summary import Summary, number

_FIRST_ROWS, _FIRST_COLUMNS = 5, 10
_TEXT_WIDTH = 70
"""Of a line that was left out, as the summary shows it."""


def run(args: Namespace) -> Outcome:
    with recording() as found:
        table = read_frame(args.file, args, args.columns).reset_index(drop=True)
    columns = pd.DataFrame([_described(column) for _, column in table.items()])
    left_out = pd.DataFrame(
        [(line, *found.left_out[line]) for line in sorted(found.left_out)], columns=["line", "reason", "text"]
    )

    def summaries() -> list[Summary]:
        facts = found.facts | {"Table": f"{plural(len(table), 'row')}, {plural(table.shape[1], 'column')}"}
        tables = {"Columns": columns, "First rows": _first_rows(table)}
        tables |= {"Left out": _runs(found)} if found.left_out else {}
        notes = [] if args.output else ["Write the table with --output clean.csv. --json lists every line in full."]
        return [Summary(args.file, facts, tables, notes)]

    account = {"columns": columns, "left_out": left_out}
    fields = {"found": found.facts, "rows": len(table), **account}
    return Outcome(summaries, lambda: fields, lambda: {"table": table, **account})


def _described(column: pd.Series) -> dict[str, object]:
    present = column.dropna()
    if not len(present):
        kind, values = "empty", ""
    elif column.dtype.kind == "M":
        kind, values = "date", f"{present.min().date()} to {present.max().date()}"
    elif column.dtype.kind in "iuf":
        whole = column.dtype.kind in "iu"
        low, high = (str(end) if whole else number(end) for end in (present.min(), present.max()))
        kind, values = "whole number" if whole else "number", f"{low} to {high}"
    else:
        is_category = isinstance(column.dtype, pd.CategoricalDtype)
        levels = list(column.cat.categories) if is_category else in_order(list(present.astype(str).unique()))
        kind = "text" if not is_category else "ordered levels" if column.cat.ordered else "levels"
        values = listing(levels, 4)
    return {"column": column.name, "type": kind, "missing": len(column) - len(present), "values": values}


def _first_rows(table: pd.DataFrame) -> pd.DataFrame:
    first = table.iloc[:_FIRST_ROWS, :_FIRST_COLUMNS]
    return first.astype(str).where(first.notna(), None)


def _runs(found: Findings) -> pd.DataFrame:
    """A row for each run of lines with one reason, with the first one's text."""
    runs: list[tuple[list[int], str]] = []
    for line in sorted(found.left_out):
        reason = found.left_out[line][0]
        if runs and runs[-1][1] == reason and runs[-1][0][-1] == line - 1:
            runs[-1][0].append(line)
        else:
            runs.append(([line], reason))
    rows = []
    for lines, reason in runs:
        text = found.left_out[lines[0]][1]
        span = str(lines[0]) if len(lines) == 1 else f"{lines[0]}–{lines[-1]}"
        rows.append((span, reason, text if len(text) <= _TEXT_WIDTH else text[: _TEXT_WIDTH - 1] + "…"))
    return pd.DataFrame(rows, columns=["lines", "reason", "text"])
