"""The levels of a column: their order, and several spellings of one."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.errors import listing, warn
from ipfsurv.io.distinct import Distinct
from ipfsurv.io.labels import interval_order


def level_key(label: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split())


def _natural(label: Any) -> list[Any]:
    parts = re.split(r"([0-9]{1,18})", str(label))
    return [[int(part) if i % 2 else part for i, part in enumerate(parts)], str(label)]


def in_order(labels: Sequence[Any]) -> list[Any]:
    """Numbers by value, interval labels by interval, and other text with 2 before 10."""
    if any(isinstance(label, str) for label in labels):
        return interval_order(labels) or sorted(labels, key=_natural)
    try:
        return sorted(labels)
    except TypeError:
        return sorted(labels, key=_natural)


def lookalikes(labels: Iterable[Any]) -> list[list[str]]:
    """Groups of labels that differ only by case or spaces."""
    groups = defaultdict(list)
    for label in labels:
        if isinstance(label, str):
            groups[level_key(label)].append(label)
    return [group for group in groups.values() if len(group) > 1]


class Spellings:
    """Gives each level of a column its commonest spelling. The choices hold from one part of a file to the next."""

    def __init__(self) -> None:
        self._chosen: dict[str, str] = {}
        self._unlisted: Iterable[str] | None = None
        """The labels of a first part that needed no merging. A column of ids is listed only if more parts follow."""

    def merged(self, cells: Distinct, column: str) -> pd.Series:
        values = cells.values
        if not self._chosen and self._unlisted is None and _in_one_case(values):
            self._unlisted = values
            return values
        if self._unlisted is not None:
            self._chosen, self._unlisted = {level_key(label): label for label in self._unlisted}, None
        changes = {}
        codes, labels = pd.factorize(values)
        rows = np.bincount(codes, cells.counts()) if len(labels) else np.zeros(0)
        for label in labels[np.argsort(-rows, kind="stable")].tolist():
            if (usual := self._chosen.setdefault(level_key(label), label)) != label:
                changes[label] = usual
        if not changes:
            return values
        warn(
            f"Column {column!r} has levels that differ only by case or spaces: {listing(changes)} read as "
            f"{listing(dict.fromkeys(changes.values()))}. To keep them apart, pass text=[{column!r}] (--text)."
        )
        return values.mask(values.isin(changes), values.map(changes))


def _in_one_case(values: pd.Series) -> bool:
    """Whether all are ASCII without spaces, and without capitals or without small letters: then none are alike."""
    return not (values.str.contains("[^!-`{-~]").any() and values.str.contains("[^!-@[-~]").any())
