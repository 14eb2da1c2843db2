"""Read columns that a file declares to be categories, as JSON-stat and SEER*Stat do. Their labels are not cleaned."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from ipfsurv.io.cleaning.dates import iso_dates
from ipfsurv.io.cleaning.distinct import TEXT
from ipfsurv.io.cleaning.marks import MISSING
from ipfsurv.io.findings import as_text
from ipfsurv.io.options import ReadOptions
from ipfsurv.labels.bands import interval_order

_PLAIN_INTEGER = re.compile("0|-?[1-9][0-9]{0,14}")
"""With no leading zero and at most 15 digits, a label loses nothing as a number."""


def distinct_labels(labels: Mapping[Any, str]) -> dict[Any, str]:
    """Give each code its label. Codes that share one are told apart, so that no two levels become one."""
    times = Counter(labels.values())
    return {code: f"{label} ({as_text(code)})" if times[label] > 1 else label for code, label in labels.items()}


def of(column: pd.Series, levels: Sequence[str], options: ReadOptions) -> pd.Series:
    """Make categories in the declared order. A code that was given no label comes after those that were."""
    declared = set(levels)
    others = [text for text in column.dropna().unique() if text not in declared and text.lower() not in MISSING]

    unwanted = {str(value).lower() for value in options.na_values}
    kept = [level for level in [*levels, *others] if level.lower() not in unwanted]

    codes = pd.Index(kept).get_indexer(column)
    return pd.Series(pd.Categorical.from_codes(codes, kept), column.index)


def settled(column: pd.Series) -> pd.Series:
    """Finish a column once its totals are gone. Plain years and dates lose nothing as numbers and dates."""
    levels = list(column.cat.remove_unused_categories().cat.categories)
    column = column.cat.set_categories(levels)

    if all(map(_PLAIN_INTEGER.fullmatch, levels)):
        return pd.to_numeric(column.astype(object))

    dates = iso_dates(pd.Series(levels, dtype=TEXT))
    if dates is not None:
        return column.map(dict(zip(levels, dates, strict=True))).astype(dates.dtype)

    if order := interval_order(levels):
        return column.cat.reorder_categories(order, ordered=True)
    return column
