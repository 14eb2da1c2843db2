"""How unlikely it is that some numbers are the sums of others by chance."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from ipfsurv.io.totals.words import Support
from ipfsurv.solvers.arrays import Floats, Ints, Mask

SLACK = 2e-3
"""Official totals often hold a few deaths of unknown age or sex, which no row shows."""


class Others(IntEnum):
    """What the columns that do not add up say."""

    AGREE = 0
    """There are none, or they repeat the parts' value, as the population of several causes does."""
    BETWEEN = 1
    """They lie among the parts' values, as a rate does."""
    DISAGREE = 2
    OUTNUMBER = 3
    """More of them disagree than add up, as among the many measurements of a record."""


_DIGITS_NEEDED = {
    Support.PLAIN: (0.0, 0.5, 2.5, 9.0),
    Support.LOOSE: (0.0, 2.5, 7.0, 12.0),
    Support.NONE: (4.0, 4.0, 9.0, 15.0),
}
"""By what the other columns say. Four digits mean that chance would do as well once in 10,000 tables."""
_DOUBT = 3.0
"""Evidence within this many digits of proof is worth a warning."""


@dataclass(frozen=True)
class Parts:
    """The rows that may make up a total. Each array has a row for each group, and a column for each amount."""

    sums: Floats
    least: Floats
    greatest: Floats
    count: Ints
    nonzero: Ints
    incomplete: Mask
    """Whether a part is suppressed or absent, so that a true total may exceed the sum."""

    @classmethod
    def stacked(cls, values: Floats) -> "Parts":
        """From an array of parts × groups × amounts."""
        missing, filled = np.isnan(values), np.nan_to_num(values)
        return cls(
            filled.sum(axis=0),
            np.fmin.reduce(values),
            np.fmax.reduce(values),
            (~missing).sum(axis=0),
            (filled != 0).sum(axis=0),
            missing.sum(axis=0) > 0,
        )

    @classmethod
    def grouped(cls, values: Floats, groups: Ints, size: int) -> "Parts":
        """From rows × amounts, and the group of each row."""

        def by_group(reduce: np.ufunc, start: float, cells: np.ndarray) -> np.ndarray:
            result = np.full((size, values.shape[1]), start)
            reduce.at(result, groups, cells)
            return result

        missing, filled = np.isnan(values), np.nan_to_num(values)
        return cls(
            by_group(np.add, 0.0, filled),
            by_group(np.fmin, np.nan, values),
            by_group(np.fmax, np.nan, values),
            by_group(np.add, 0, ~missing),
            by_group(np.add, 0, filled != 0),
            by_group(np.add, 0, missing) > 0,
        )


@dataclass(frozen=True)
class Evidence:
    """`digits` is −log10 of the chance of such sums, in the amounts that add up in every group.

    `nearly` is the same, with the amounts that add up in most groups.
    """

    digits: float
    nearly: float
    others: Others
    support: Support

    def proves(self, handicap: float) -> bool:
        """`handicap` is more digits to find: for the number of candidates that were tried, for instance."""
        return self.digits > _DIGITS_NEEDED[self.support][self.others] + handicap

    def raises_doubt(self, handicap: float) -> bool:
        if self.support > Support.NONE:
            return self.nearly > 0
        return self.nearly > _DIGITS_NEEDED[self.support][self.others] + handicap - _DOUBT


def weigh(
    totals: Floats, parts: Parts, units: Floats, support: Support, *, counts: bool, alone: bool = False
) -> Evidence:
    """`units` are what each amount is rounded to. With `counts`, no amount can be a rate.

    A sum of one number is no evidence, unless a word supports it or the part stands `alone`.
    """
    known = ~np.isnan(totals) & (parts.count > 0)
    gaps = np.abs(totals - parts.sums)
    rounded = (units != 1) & (np.abs(totals) >= 20 * units)
    equal = known & (gaps <= np.maximum(SLACK * np.abs(totals), rounded * units * np.sqrt(parts.count)))
    possible = equal | ~known | (parts.incomplete & (totals > parts.sums))
    informative = known & (parts.sums != 0)
    share = (equal & informative).sum(axis=0) / np.maximum(informative.sum(axis=0), 1)
    adds_up = possible.all(axis=0) & ((share >= 0.5) | (support == Support.PLAIN))
    nearly = adds_up | (share >= 0.75)

    telling = equal & (parts.nonzero >= (1 if alone or support > Support.NONE else 2))
    digits = np.zeros(len(units))
    for amount in np.flatnonzero(nearly):
        rows = telling[:, amount]
        sizes, first = np.unique(np.abs(totals[rows, amount]), return_index=True)  # a repeated sum tells nothing new
        odds = sizes / (2 * gaps[rows, amount][first] + units[amount])
        digits[amount] = np.log10(np.maximum(odds, 1)).sum()

    repeats = (~known | ((totals == parts.least) & (totals == parts.greatest))).all(axis=0)
    between = ~known | ((totals >= parts.least - units) & (totals <= parts.greatest + units))
    unexplained = ~(nearly | repeats | possible.all(axis=0))
    if not unexplained.any():
        others = Others.AGREE
    elif not counts and not (outside := unexplained & (~between).any(axis=0)).any():
        others = Others.BETWEEN
    else:
        others = Others.OUTNUMBER if not counts and outside.sum() > (digits > 0).sum() else Others.DISAGREE
    failed = counts and (unexplained | (nearly & ~adds_up & ~repeats)).any()
    return Evidence(0.0 if failed else float(digits[adds_up].sum()), float(digits.sum()), others, support)


def unit_of(values: Floats) -> float:
    """What an amount is rounded to: 0.01 for 1.25 and 3.5, and 100 for 200 and 700."""
    sample = np.abs(values[np.isfinite(values) & (values != 0)][:2000])
    for decimals in range(7):
        scaled = sample * 10.0**decimals
        if len(sample) and scaled.max() < 2**53 and np.allclose(scaled, scaled.round(), rtol=1e-12, atol=0):
            return float(np.gcd.reduce(scaled.round().astype(np.int64))) / 10.0**decimals
    return float(sample.max(initial=1e-300)) * 1e-7
