"""The one matcher of labels, for margins, survey targets, standards, standard populations and joins.

A label is matched exactly if it can be. Otherwise it is matched by its spelling, if only one label is spelled alike.
Where labels are bands, a number or a narrower band goes to the band that holds it.
"""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.assumed import assume
from ipfsurv.errors import DataError, listing, show
from ipfsurv.labels.bands import Band, are_bands, read_bands
from ipfsurv.labels.levels import digits_as_numbers, spelling
from ipfsurv.solvers.arrays import Ints


def match_labels(labels: Iterable[Any], among: Iterable[Any]) -> Ints:
    """Find the place of each label among some others, or −1. If those repeat, the first is taken."""
    if (places := _all_exactly(labels, among)) is not None:
        return places

    labels, among = list(labels), list(among)
    exactly: dict[Any, int] = {}
    for place, label in enumerate(among):
        exactly.setdefault(label, place)

    places = np.array([exactly.get(label, -1) for label in labels], np.intp)
    unmatched = np.flatnonzero(places < 0)
    if not len(unmatched):
        return places

    # A label that has only been turned into text, as 1 into "1", is closer than one that is spelled alike, as "01" is.
    for spell in (str, spelling):
        counts = Counter(spell(label) for label in exactly)
        uniquely = {spell(label): place for label, place in exactly.items() if counts[spell(label)] == 1}
        places[unmatched] = [uniquely.get(spell(labels[each]), -1) for each in unmatched]
        unmatched = np.flatnonzero(places < 0)
    return places


def _all_exactly(labels: Iterable[Any], among: Iterable[Any]) -> Ints | None:
    """The quick path, for two indexes of one type in which every label has its exact match."""
    if not (isinstance(labels, pd.Index) and isinstance(among, pd.Index)) or labels.dtype != among.dtype:
        return None
    if isinstance(among, pd.IntervalIndex) or not among.is_unique:
        return None

    places = among.get_indexer(labels)
    return places if (places >= 0).all() else None


def are_same_levels(first: Iterable[Any], second: Iterable[Any]) -> bool:
    """Say whether each label of either set has a match in the other."""
    first, second = list(first), list(second)
    return bool((match_labels(first, second) >= 0).all() and (match_labels(second, first) >= 0).all())


def match_levels(labels: Iterable[Any], among: Iterable[Any], name: str) -> Ints:
    """Find the place of each level of `name` among some others, by its label or else in a band that holds it."""
    if (places := _all_exactly(labels, among)) is not None:
        return places

    labels, among = list(labels), list(among)
    places = match_labels(labels, among)
    _note_loose_matches(labels, among, places, name)
    if (places >= 0).all():
        return places

    in_bands = _in_bands(labels, among, name)
    return places if in_bands is None else np.where(places >= 0, places, in_bands)


def about_bands(labels: Iterable[Any], among: Iterable[Any]) -> str:
    """Add to the message that a level has no match, if bands may have been meant."""
    labels, among = list(labels), list(among)
    if not all(isinstance(label, str) and re.search("[0-9]", label) for label in among):
        return ""
    if _as_bands(list(dict.fromkeys(among)), "") is None:
        return " If the labels are bands, they could not be read: write them like <18, 18-64, 65+ or (0,5]."
    return "" if all(isinstance(label, Real) for label in labels) else " A band must lie wholly within another."


def _note_loose_matches(labels: Sequence[Any], among: Sequence[Any], places: Ints, name: str) -> None:
    """Record text that was matched to another spelling. That 1 is "1" goes without saying."""
    pairs = [(label, among[place]) for label, place in zip(labels, places, strict=True) if place >= 0]
    loose = [(ours, theirs) for ours, theirs in pairs if isinstance(ours, str) and isinstance(theirs, str)]
    loose = list(dict.fromkeys(pair for pair in loose if pair[0] != pair[1]))
    if loose:
        ours, theirs = zip(*loose, strict=True)
        assumed = f"In {name!r}, {listing(ours, 3)} is taken as {listing(theirs, 3)}"
        assume(assumed, "no other label is spelled so nearly alike", "the same labels on both sides")


def _in_bands(labels: Sequence[Any], among: Sequence[Any], name: str) -> Ints | None:
    """Find the band that holds each number or narrower band. For other kinds of label, return None."""
    distinct = list(dict.fromkeys(among))
    wide = _as_bands(distinct, name)
    if wide is None:
        return None

    values = digits_as_numbers(labels) or labels
    if all(isinstance(value, Real) and not isinstance(value, bool) for value in values):
        numbers = np.array(values, float)
        inside = np.column_stack([band.holds(numbers) for band in wide])
    else:
        own = list(dict.fromkeys(labels))
        inside = np.zeros((len(labels), len(wide)), bool)

        # 0-64 is inside ≤64 if the numbers are whole, and (0, 64] is inside it as both are written.
        for whole in (False, True):
            narrow, wide = _as_bands(own, name, whole), _as_bands(distinct, name, whole)
            if narrow is None or wide is None:
                return None
            band_of = dict(zip(own, narrow, strict=True))
            found = np.array([[band.contains(band_of[label]) for band in wide] for label in labels])
            inside = np.where(inside.any(axis=1, keepdims=True), inside, found)

    twice = inside.sum(axis=1) > 1
    if twice.any():
        overlapping = [distinct[place] for place in np.flatnonzero(inside[twice.argmax()])]
        raise DataError(
            f"The bands {listing(overlapping)} of {name!r} overlap at {show(labels[twice.argmax()])}. Give each level "
            "one band."
        )
    first_places = np.array([among.index(label) for label in distinct])
    return np.where(inside.any(axis=1), first_places[inside.argmax(axis=1)], -1)


def _as_bands(labels: Sequence[Any], name: str, whole: bool = False) -> list[Band] | None:
    if labels and all(isinstance(label, pd.Interval) for label in labels):
        if not isinstance(labels[0].left, Real):
            return None
        return [Band(each.left, each.right, each.closed_left, each.closed_right) for each in labels]
    if not all(isinstance(label, str) for label in labels) or not are_bands(labels):
        return None
    try:
        return read_bands(labels, name, whole=whole)
    except DataError:
        return None
