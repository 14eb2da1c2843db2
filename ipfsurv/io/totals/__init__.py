"""Rows that are totals of other rows. Arithmetic decides, and a word such as "Total" only lowers the bar."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from ipfsurv.errors import listing, plural, warn
from ipfsurv.io import findings
from ipfsurv.io.totals.by_level import totals_among_levels
from ipfsurv.io.totals.by_mark import totals_by_mark, totals_by_place
from ipfsurv.io.totals.table import SAMPLE_ROWS, Finding, Table, could_be_counts
from ipfsurv.io.totals.words import Support, has_plain_word
from ipfsurv.solvers.arrays import Floats, Mask

__all__ = ["SAMPLE_ROWS", "could_be_counts", "has_plain_word", "total_rows", "totals_in"]


def total_rows(keys: pd.DataFrame, amounts: Mapping[str, Floats]) -> Mask:
    """The totals of a table whose `amounts` are known to be counts. Warns of them, and of those in doubt."""
    if len(keys) > SAMPLE_ROWS and not could_be_counts(keys.iloc[:SAMPLE_ROWS], numbers_are_labels=True):
        texts = (pd.Series(column.dropna().unique()) for _, column in keys.items() if column.dtype.kind == "O")
        if not any(has_plain_word(labels.astype(str)) for labels in texts):
            return np.zeros(len(keys), bool)
    return _settle(Table(keys, amounts), keys.columns)


def totals_in(frame: pd.DataFrame, searched: Collection[str]) -> Mask:
    """The same, where any column of numbers may be a label, a count or a rate.

    Only the `searched` columns can mark a total.
    """
    return _settle(Table(frame), searched)


def _settle(table: Table, searched: Collection[str]) -> Mask:
    found = [finding for key in table.keys if key in searched for finding in totals_among_levels(table, key)]
    for step in (totals_by_mark, totals_by_place):
        found += step(table, searched, _proved_rows(table, found))
    totals = _proved_rows(table, found)
    _announce_totals(table, [finding for finding in found if finding.proved], totals)
    _announce_doubts(table, [finding for finding in found if not finding.proved], totals, searched)
    return totals


def _proved_rows(table: Table, found: list[Finding]) -> Mask:
    rows = np.zeros(len(table.frame), bool)
    for finding in found:
        if finding.proved:
            rows[finding.rows] = True
    return rows


def _marks(table: Table, found: list[Finding]) -> str:
    """Such as: 'T' in column 'sex', and blanks in column 'age'."""
    labels: dict[str, list[object]] = {}
    for finding in found:
        column = table.marking_column(finding)
        labels.setdefault(column, []).extend(table.frame[column].iloc[finding.rows].drop_duplicates())
    phrases = []
    for column, values in labels.items():
        named = pd.Series(values, dtype=object).dropna().unique()
        phrases.append(f"{listing(named, 5) if len(named) else 'by a blank'} in column {column!r}")
    return ", and ".join(phrases)


def _announce_totals(table: Table, proved: list[Finding], totals: Mask) -> None:
    if not proved:
        return
    warn(
        f"Left out {plural(totals.sum(), 'row')} of totals, marked {_marks(table, proved)}. To keep such rows, pass "
        "keep_totals=True (--keep-totals)."
    )
    if findings.wanted():
        for finding in proved:
            reason = f"a total, marked {_marks(table, [finding])}"
            for line, row in table.frame.iloc[finding.rows].iterrows():
                findings.left_out(line, reason, [findings.as_text(cell) for cell in row.dropna()])


def _announce_doubts(table: Table, doubts: list[Finding], totals: Mask, searched: Collection[str]) -> None:
    doubts = [finding for finding in doubts if not totals[finding.rows].all()]
    if doubts:
        warn(
            f"The rows marked {_marks(table, doubts)} may be totals: their numbers add up in part, or too few do to "
            "prove it. They are kept as a level of their own. If they are totals, remove them."
        )
    told = {table.marking_column(finding) for finding in doubts}
    for name, support in table.support.items():
        kept = (support == Support.PLAIN) & ~totals
        if name in searched and name not in told and kept.any():
            warn(
                f"Column {name!r} has the level {listing(table.frame[name][kept].unique())}. It does not add up to "
                "the other rows, so it is kept as a level of its own. If it is a total, remove those rows."
            )
