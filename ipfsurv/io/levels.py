"""Labels that are not what they seem: several spellings of one level, and rows of totals."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.errors import listing, plural, warn
from ipfsurv.io.labels import interval_order
from ipfsurv.io.numbers import NUMBER

_TOTAL = re.compile(r"((grand|sub)[ -]?)?totals?( .{1,40})?:?|.{1,40} total|sum|overall|(ins)?gesamt|summe", re.I)
_EVERYONE = re.compile(r"all( \w+){0,2}|both( \w+)?|persons|combined", re.I)


def level_key(label: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split())


def lookalikes(labels: Iterable[Any]) -> list[list[str]]:
    """Groups of labels that differ only by case or spaces."""
    groups = defaultdict(list)
    for label in labels:
        if isinstance(label, str):
            groups[level_key(label)].append(label)
    return [group for group in groups.values() if len(group) > 1]


def merge_spellings(values: pd.Series, column: str, chosen: dict[str, str]) -> pd.Series:
    """Give each level its commonest spelling. `chosen` carries the choices from one part of a file to the next."""
    changes = {}
    for label in values.value_counts().index:
        if (usual := chosen.setdefault(level_key(label), label)) != label:
            changes[label] = usual
    if not changes:
        return values
    warn(
        f"Column {column!r} has levels that differ only by case or spaces: {listing(changes)} read as "
        f"{listing(dict.fromkeys(changes.values()))}. To keep them apart, pass text=[{column!r}] (--text)."
    )
    return values.mask(values.isin(changes), values.map(changes))


def total_rows(labels: pd.Series, amounts: Iterable[Any]) -> np.ndarray:
    """The rows whose label marks a total of the others. Warns of them, and of a "Total" that is kept as a level.

    A total is known by being the only word among numbers or intervals, or by some amount that adds up.
    """
    distinct = [label for label in labels.dropna().unique() if isinstance(label, str)]
    named = [label for label in distinct if _TOTAL.fullmatch(label.strip()) or _EVERYONE.fullmatch(label.strip())]
    rows = labels.isin(named).to_numpy(bool)
    others = [label for label in labels.dropna().unique() if label not in named] if named else []
    if not others:
        return np.zeros(len(labels), bool)
    plain = [label for label in named if _TOTAL.fullmatch(label.strip())]
    ordered = all(re.fullmatch(NUMBER, str(label)) for label in others) or interval_order(others)
    columns = [np.nan_to_num(np.asarray(amount, float), posinf=0, neginf=0) for amount in amounts]

    def adds_up(label: str) -> bool:
        own = labels.isin([label]).to_numpy(bool)
        sums = [(column[own].sum(), column[~rows].sum()) for column in columns]
        return 2 * own.sum() <= (~rows).sum() and any(rest and abs(total / rest - 1) < 2e-3 for total, rest in sums)

    totals = named if ordered else [label for label in named if adds_up(label)]
    rows = labels.isin(totals).to_numpy(bool)
    if totals:
        warn(f"Left out {plural(rows.sum(), 'row')} of totals, marked {listing(totals)} in column {labels.name!r}.")
    if kept := [label for label in plain if label not in totals]:
        warn(
            f"Column {labels.name!r} has the level {listing(kept)}. It does not add up to the other rows, so it is "
            "kept as a level of its own. If it is a total, remove those rows."
        )
    return rows
