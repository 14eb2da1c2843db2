"""The last sheet of a workbook: the method, the tests, the warnings and the command."""

from collections.abc import Collection, Sequence

import pandas as pd

import ipfsurv
from ipfsurv.actuarial.life_table_summary import EXTRACT
from ipfsurv.io.write import flatten
from ipfsurv.io.write_excel import Passage
from ipfsurv.results.summary import Summary


def passages(
    summaries: Sequence[Summary], sheets: Collection[pd.DataFrame], warnings: Sequence[str], command: str
) -> list[Passage]:
    notes = " ".join(note for summary in summaries for note in summary.notes)
    further = [("Warning", warning) for warning in dict.fromkeys(warnings) if warning not in notes]
    found = [_passage(summary, sheets) for summary in summaries]
    if further or not warnings:
        found.append(Passage("Warnings", further or [("", "None.")]))
    return [*found, Passage("To reproduce this", [("Command", command), ("Version", f"ipfsurv {ipfsurv.__version__}")])]


def _passage(summary: Summary, sheets: Collection[pd.DataFrame]) -> Passage:
    lines = [*summary.facts.items(), *(("Note", note) for note in summary.notes if note != EXTRACT)]
    tables = {caption: flatten(table) for caption, table in summary.tables.items() if not _is_in(sheets, table)}
    return Passage(summary.title, lines, tables)


def _is_in(sheets: Collection[pd.DataFrame], table: pd.DataFrame) -> bool:
    """Whether a sheet has the same columns, for rows of the same kind."""
    names = {*table.columns, *filter(None, table.index.names)}
    return any(names <= {*sheet.columns, *sheet.index.names} and len(table) <= len(sheet) for sheet in sheets)
