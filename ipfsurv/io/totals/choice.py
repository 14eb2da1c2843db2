"""Which rows are left out as totals: those that the user names with `totals=`, or else those that are proved.

Named totals are all that is left out. So a warning of doubtful rows gives a `totals=` that also has those that were
proved, in every table of the call. That is why one `Choice` lasts for a whole call, and warns at its end.
"""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.errors import DataError, is_silenced, listing, plural, show, unknown, warn
from ipfsurv.io import findings
from ipfsurv.io.cleaning.headings import HEADING, without_headings
from ipfsurv.io.totals.rule import Verdict
from ipfsurv.io.totals.search import SECTION, Finding, Sections, find_sections, proved_rows, search
from ipfsurv.io.totals.table import Table
from ipfsurv.labels.matching import match_labels
from ipfsurv.labels.names import match_name
from ipfsurv.solvers.arrays import Mask
from ipfsurv.types import Totals
from ipfsurv.wording import named, option, option_of

Labels = dict[str, list[Any]]
"""These are labels by column, with None for a blank."""


class Choice:
    """This holds the totals that a call was told of, or else what it has found so far."""

    def __init__(self, totals: Totals | None) -> None:
        if totals is not None and not isinstance(totals, Mapping):
            example = option("totals", {"place": ["Isles"]})
            raise DataError(f"Totals are named by their column and labels, as in {example}, not as {totals!r}.")

        self.named = None if totals is None else {name: _as_list(labels) for name, labels in totals.items()}
        self._met: Labels = {}
        """These are the named totals that some table has had."""
        self._levels: Labels = {}
        """These are the labels of each named column, and `_columns` are all that were seen, for errors to offer."""
        self._columns: dict[str, None] = {}
        self._proved: Labels = {}
        self._doubtful: Labels = {}
        self._advice = ""
        self._overlaps: dict[str, None] = {}
        """Each of these says that one doubtful interval lies within another."""

    def named_rows(self, frame: pd.DataFrame) -> Mask:
        """Mark the rows that were named as totals."""
        table, rows = Table(frame), np.zeros(len(frame), bool)
        self._columns |= dict.fromkeys(frame.columns)
        for name, wanted in (self.named or {}).items():
            if (column := match_name(name, frame.columns)) is None:
                continue
            self._levels.setdefault(name, table.labels(column))

            places = match_labels(map(_as_text, wanted), map(_as_text, table.labels(column)))
            rows |= np.isin(table.codes(column), places)
            _extend(self._met, name, [label for label, place in zip(wanted, places, strict=True) if place >= 0])

        _list_as_left_out(frame, rows, f"a total, named in {named('totals')}")
        return rows

    def named_rows_and_sections(self, frame: pd.DataFrame) -> tuple[Mask, Sections | None]:
        """Mark the same rows. If they head sections, give those too, which may be named as totals in their turn."""
        rows = self.named_rows(frame)
        sections = find_sections(Table(frame)) if rows.sum() > 1 else None
        if sections is None or not rows[sections.is_head].all():
            return rows, None
        return self.named_rows(frame.assign(**{SECTION: sections.labels})), sections

    def found_rows(self, table: Table, searched: Collection[str], only_doubted: Collection[str] = ()) -> Mask:
        """Mark the rows that are proved to be totals, with a warning. Those in doubt are noted for the end.

        The columns that are `only_doubted` were asked for as they are written, so no row goes on their account.
        """
        found = search(table, searched)
        for place, finding in enumerate(found):
            if finding.column in only_doubted and finding.verdict is Verdict.TOTAL:
                found[place] = replace(finding, verdict=Verdict.DOUBT)

        is_total = proved_rows(table, found)
        if is_silenced():
            return is_total

        proved = _labels_of(table, found, Verdict.TOTAL)
        if proved:
            _announce(table, proved, is_total, sum(finding.short_of_parts for finding in found))

        doubtful = _labels_of(table, found, Verdict.DOUBT)
        if doubtful and _warned_of_headings(table, ~_rows_with(table, doubtful) & ~table.says_total):
            doubtful = {}
        if table.counts is None:
            doubtful = self._with_sections(table, searched, doubtful)

        for finding in found:
            if finding.within is not None:
                [label] = _labels_in(table, finding.column, finding.rows)
                self._overlaps[f" {show(label)} lies within {show(finding.within)}, so its people count twice."] = None

        # A doubt is settled if a later look proves it, as when the counts have since been named.
        for name, labels in proved.items():
            _extend(self._proved, name, labels)
            if left := [label for label in self._doubtful.pop(name, []) if label not in labels]:
                self._doubtful[name] = left
        for name, labels in doubtful.items():
            _extend(self._doubtful, name, [label for label in labels if label not in proved.get(name, ())])
        return is_total

    def _with_sections(self, table: Table, searched: Collection[str], doubtful: Labels) -> Labels:
        """Add the rows that head sections, and whatever would be a total once their labels had a column."""
        sections = find_sections(table)
        if sections is None or sections.column not in searched:
            return doubtful

        _extend(doubtful, sections.column, _labels_in(table, sections.column, sections.is_head))
        self._advice = f" The labels of those that head sections then go to a column {SECTION!r}."

        # The sections may repeat in their turn, under headings that have no numbers.
        with findings.recording():  # this is only a trial, so what it finds is not kept
            frame = without_headings(table.frame.reset_index(drop=True)[~sections.is_head])
        inner = Table(frame.assign(**{SECTION: sections.labels.reset_index(drop=True)}))
        found = _labels_of(inner, search(inner, [*searched, SECTION, HEADING]), Verdict.TOTAL)
        for name, labels in found.items():
            _extend(doubtful, name, labels)

        has_new_column = HEADING in frame and HEADING not in table.frame
        if has_new_column and HEADING in found:
            self._advice += f" Headings without numbers go to a column {HEADING!r}."
        elif has_new_column or not inner.has_distinct_rows:
            self._advice += (
                f" Even so the labels repeat, so people may count twice. With {option_of('read_table', 'wide')}, "
                "headings get a column too."
            )
        return doubtful

    def check_that_all_were_met(self) -> None:
        for name, wanted in (self.named or {}).items():
            if name not in self._levels:
                raise DataError(f"In {named('totals')}: {unknown('column', name, self._columns)}")
            for label in wanted:
                if label not in self._met.get(name, ()):
                    levels = [level for level in self._levels[name] if level is not None]
                    raise DataError(f"In {named('totals')}, for column {name!r}: {unknown('label', label, levels)}")

    def warn_of_doubts(self) -> None:
        if not self._doubtful:
            return
        everything = {name: list(labels) for name, labels in self._proved.items()}
        for name, labels in self._doubtful.items():
            _extend(everything, name, labels)

        overlaps = "".join(list(self._overlaps)[:3])
        doubt = "repeat others" if overlaps else "be totals"
        warn(
            f"The rows marked {_marks(self._doubtful)} may {doubt}, but that is not certain, so each is kept as a "
            f"level.{overlaps} To settle it, give {option_of('read_table', 'totals', everything)}, less any that "
            f"should stay.{self._advice}"
        )


_current: ContextVar[Choice | None] = ContextVar("choice of totals", default=None)


@contextmanager
def choosing_totals(totals: Totals | None = None, keep_totals: bool = False) -> Iterator[Choice]:
    """Make one choice of totals for all the tables that are read in this block. An inner block shares it."""
    if totals is not None and keep_totals:
        raise DataError(f"Give {option('totals')} or {option('keep_totals', True)}, but not both.")
    if (outer := _current.get()) is not None:
        yield outer
        return

    token = _current.set(choice := Choice(totals))
    try:
        yield choice
        choice.check_that_all_were_met()
    finally:
        # A total that was kept may be the cause of an error, so its warning comes either way.
        _current.reset(token)
        choice.warn_of_doubts()


def named_columns() -> list[str]:
    """List the columns in which the present call has named totals."""
    choice = _current.get()
    return list(choice.named or ()) if choice is not None else []


def _as_list(labels: Any) -> list[Any]:
    return list(labels) if pd.api.types.is_list_like(labels) else [labels]


def _as_text(label: Any) -> str:
    return "" if label is None else findings.as_text(label)


def _extend(labels: Labels, name: str, more: list[Any]) -> None:
    if more:
        labels[name] = list(dict.fromkeys([*labels.get(name, []), *more]))


def _labels_in(table: Table, name: str, rows: Any) -> list[Any]:
    """List the labels of some rows, as a user would write them: 99, where a gap has made it 99.0."""
    labels = [table.labels(name)[level] for level in pd.unique(table.codes(name)[rows])]
    return [int(label) if isinstance(label, float) and label.is_integer() else label for label in labels]


def _labels_of(table: Table, found: list[Finding], verdict: Verdict) -> Labels:
    """List the labels of the rows with a verdict. A row that is a total in two ways is known by the first."""
    labels: Labels = {}
    is_settled = proved_rows(table, found if verdict is Verdict.DOUBT else [])
    for finding in found:
        if finding.verdict is verdict:
            _extend(labels, finding.column, _labels_in(table, finding.column, finding.rows[~is_settled[finding.rows]]))
            is_settled[finding.rows] = True
    return labels


def _rows_with(table: Table, labels: Labels) -> Mask:
    rows = np.zeros(len(table), bool)
    for name, wanted in labels.items():
        rows |= np.array([label in wanted for label in table.labels(name)])[table.codes(name)]
    return rows


def _warned_of_headings(table: Table, rows: Mask) -> bool:
    """Warn, and return True, if none of these rows has a number. The others are then the data, whatever they say."""
    if not rows.any() or not table.amounts.size or not np.isnan(table.amounts[rows]).all():
        return False
    warn(
        f"The rows {listing(table.frame.iloc[rows, 0], 3)} have no numbers. If they are headings, "
        f"{option_of('read_table', 'wide')} gives them a column of their own."
    )
    return True


def _marks(labels: Labels) -> str:
    """Say which rows are meant, as in: 'T' in column 'sex', and by a blank in column 'age'."""
    phrases = []
    for name, own in labels.items():
        written = [label for label in own if label is not None]
        phrases.append(f"{listing(written, 5) if written else 'by a blank'} in column {name!r}")
    return ", and ".join(phrases)


def _announce(table: Table, proved: Labels, is_total: Mask, short_of_parts: int) -> None:
    message = f"Left out {plural(is_total.sum(), 'row')} of totals, marked {_marks(proved)}."
    if staying := int((_rows_with(table, proved) & ~is_total).sum()):
        message += f" Kept {plural(staying, 'such row')}, whose parts are not there to stand for them."
    if short_of_parts:
        message += f" The parts of {plural(short_of_parts, 'total')} add up to less, since some are missing."
    warn(f"{message} To keep them all, pass {option_of('read_table', 'keep_totals', True)}.")
    _list_as_left_out(table.frame, is_total, f"a total, marked {_marks(proved)}")


def _list_as_left_out(frame: pd.DataFrame, rows: Mask, reason: str) -> None:
    if findings.wanted():
        for line, row in frame[rows].iterrows():
            findings.left_out(line, reason, [findings.as_text(cell) for cell in row.dropna()])
