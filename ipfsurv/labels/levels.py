"""The levels of a column: their order, and several spellings of one."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

from ipfsurv.labels.bands import are_in_order, band_order


def level_key(label: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split())


def _natural(label: Any) -> list[Any]:
    parts = re.split(r"([0-9]{1,18})", str(label))
    return [[int(part) if i % 2 else part for i, part in enumerate(parts)], str(label)]


def in_order(labels: Sequence[Any]) -> list[Any]:
    """Numbers by value, interval labels by interval, and other text with 2 before 10."""
    if any(isinstance(label, str) for label in labels):
        return band_order(labels) or sorted(labels, key=_natural)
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


def spelling(value: Any) -> str:
    """One spelling for 2, 2.0, "2" and "02", for True and 1, and for text whatever its case and spaces."""
    text = level_key(str(value))
    if text in ("true", "false"):
        return str(int(text == "true"))
    return re.sub(r"^(-?)0*([0-9]+?)(\.0)?$", r"\1\2", text)


def digits_as_numbers(labels: Iterable[Any]) -> list[int] | None:
    """Read labels that are all text of digits, such as ages that were padded with zeros. Otherwise return None."""
    labels = list(labels)
    if labels and all(isinstance(label, str) and re.fullmatch("[0-9]{1,15}", label) for label in labels):
        return [int(label) for label in labels]
    return None


def have_own_order(labels: Sequence[str]) -> bool:
    """Say whether labels are bands, or differ only in their numbers, as "stage 2" and "stage 10" do."""
    without_numbers = {re.sub("[0-9]+([.][0-9]+)?", "", label) for label in labels}
    return len(without_numbers) == 1 or are_in_order(labels)
