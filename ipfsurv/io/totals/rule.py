"""The rule for totals: how some rows compare with the sums of their siblings, and the verdict that follows.

Every array here has a row for each supposed total, and a column for each amount. One sum **holds** if it is right to
rounding. An amount **adds up** if its sums hold, or have an excuse such as a suppressed part. A sum **tells** if chance
would hardly give it. docs/methods.md sets out the verdicts as a table.
"""

from dataclasses import dataclass
from enum import Enum
from functools import cached_property

import numpy as np
import pandas as pd

from ipfsurv.io.totals.table import Table
from ipfsurv.labels.totals import Says
from ipfsurv.solvers.arrays import Floats, Ints, Mask

SLACK = 2e-3
"""A row that is labelled as a total may be out by this share. Offices count in a few deaths of unknown age or sex."""
_PROOF = 4
"""So many telling sums prove a total without the help of its label."""
_TELLING, _ROUNDED, _COUNTS_TWICE = 20, 100, 1000
"""From these sizes, in units of its last digit, a sum tells something; may be out by rounding; and counts twice."""
_MANY_SMALL = 10
"""So many sums that are too small to tell anything are still worth a warning."""


class Verdict(Enum):
    LEVEL = "an ordinary level"
    DOUBT = "kept, with a warning"
    TOTAL = "left out"


def verdict(sums: "Sums", says: Says, *, cannot_be_a_level: bool = False) -> Verdict:
    """Judge some rows by what their label `says`, and by their sums.

    A label `cannot_be_a_level` if it is, for instance, "All" among ages. Then no column need add up.
    """
    if not sums.has_siblings:
        return Verdict.LEVEL

    # People are not suspected on a word: "Total" may be their operation, and "Both" the eyes that were treated.
    if says is Says.NOTHING or sums.table.holds_people:
        if sums.add_up_to_rounding and sums.telling >= _PROOF:
            return Verdict.TOTAL
        is_suspect = sums.telling >= (_PROOF if sums.deny or sums.table.holds_people else 1)
        return Verdict.DOUBT if is_suspect or sums.adding_up_counted >= _MANY_SMALL else Verdict.LEVEL

    if sums.deny:
        # A column that was not named as a count may be a standard error, which no total adds up.
        is_total = sums.table.counts is None and sums.adds_up.any() and sums.telling >= _PROOF
    elif says is Says.TOTAL or cannot_be_a_level:
        is_total = cannot_be_a_level or sums.adds_up.any()
    else:
        # A word such as "Both" is often an ordinary level, so 1 + 2 = 3 is not enough for it.
        has_no_rates = (sums.adds_up | sums.repeats).all()
        is_total = sums.telling >= 2 or (has_no_rates and (sums.telling > 0 or sums.adding_up_counted > 1))

    if is_total:
        return Verdict.TOTAL
    return Verdict.DOUBT if sums.adding_up_counted else Verdict.LEVEL


@dataclass(frozen=True, eq=False)
class Sums:
    """This sets the amounts of some `rows` of a table against those of their siblings."""

    table: Table
    rows: Ints
    own: Floats
    sums: Floats
    least: Floats
    greatest: Floats
    known: Ints
    """This counts the siblings that have a number."""
    parts: Ints
    """This counts each row's siblings, whether or not they have numbers."""
    slack: float

    @classmethod
    def of(cls, table: Table, rows: Ints, parts: Ints, owners: Ints, slack: float = 0.0) -> "Sums":
        """Compare `rows` with the rows `parts`. Each part's owner is a place among `rows`, or −1 if it has none.

        A row without parts is not compared, and nor is one whose parts lack the numbers that it has. It is all that
        is known of its group, and stays whatever the verdict.
        """
        order = np.argsort(owners, kind="stable")[np.count_nonzero(owners < 0) :]
        owning, starts, sizes = np.unique(owners[order], return_index=True, return_counts=True)
        values, own = table.amounts[parts[order]], table.amounts[rows[owning]]

        known = np.add.reduceat(~np.isnan(values), starts, dtype=int)
        compared = known.any(axis=1) | np.isnan(own).all(axis=1)
        return cls(
            table,
            rows[owning][compared],
            own[compared],
            np.add.reduceat(np.nan_to_num(values), starts)[compared],
            np.fmin.reduceat(values, starts)[compared],
            np.fmax.reduceat(values, starts)[compared],
            known[compared],
            sizes[compared],
            slack,
        )

    @classmethod
    def in_groups(cls, table: Table, rows: Ints, parts: Ints, groups: Ints, slack: float) -> "Sums":
        """Compare each of the `rows` with the parts in its own group. If a group has several, none is compared."""
        own_groups = pd.Index(groups[rows])
        owners = own_groups.get_indexer(groups[parts]) if own_groups.is_unique else np.full(len(parts), -1)
        return cls.of(table, rows, parts, owners, slack)

    @property
    def siblings(self) -> int:
        """This is the most siblings that any of the rows has."""
        return int(self.parts.max(initial=0))

    @property
    def replaceable(self) -> Ints:
        """These are the rows that their parts can stand for. A lone part cannot, unless it is the whole."""
        is_whole = (self._holds | ~self._compared).all(axis=1)
        return self.rows[(self.parts > 1) | is_whole]

    @property
    def short_of_parts(self) -> int:
        """Count the replaceable rows that exceed their parts, since some of those are suppressed or absent."""
        is_short = self._compared & (self.own > self.sums) & ~self._holds & (self.known < self.siblings)
        return int(np.count_nonzero(is_short[:, self.adds_up].any(axis=1) & (self.parts > 1)))

    @property
    def has_siblings(self) -> bool:
        """Say whether there are two or more, and no column would be emptied by the loss of these rows."""
        is_only_here = ~np.isnan(self.own).all(axis=0) & ~self.known.any(axis=0)
        return self.siblings >= 2 and bool(self._compared.any()) and not is_only_here.any()

    @cached_property
    def _compared(self) -> Mask:
        return ~np.isnan(self.own) & (self.known > 0)

    @cached_property
    def _gaps(self) -> Floats:
        return np.abs(self.own - self.sums)

    @cached_property
    def _size(self) -> Floats:
        return np.abs(self.own) / self.table.units

    @cached_property
    def _rounding(self) -> Floats:
        """This is what the rounding of a total and its parts could come to: about 3.5 standard deviations of it."""
        return self.table.units * np.sqrt(self.known + 1)

    @cached_property
    def _exact(self) -> Mask:
        return self._gaps < self.table.units / 2

    @cached_property
    def _holds(self) -> Mask:
        allowed = np.maximum(self.slack * np.abs(self.own), self._rounding * (self._size >= _ROUNDED))
        return self._exact | (self._gaps <= allowed)

    @cached_property
    def adds_up(self) -> Mask:
        """Mark the amounts in which no sum is wrong, and at least half hold.

        A small sum may be out by rounding, and a total may exceed parts of which some are suppressed or absent.
        """
        is_excused = ~self._compared | ((self.known < self.siblings) & (self.own > self.sums) & ~self._holds)
        is_right = is_excused | self._holds | (self._gaps <= self._rounding)
        mostly_hold = 2 * (self._holds & ~is_excused).sum(axis=0) >= (~is_excused).sum(axis=0)
        return is_right.all(axis=0) & mostly_hold & self._compared.any(axis=0)

    @cached_property
    def repeats(self) -> Mask:
        """Mark the amounts that are the same as the siblings', as the population of several causes is."""
        is_same: Mask = (self.own == self.least) & (self.own == self.greatest)
        return np.asarray((is_same | ~self._compared).all(axis=0))

    @cached_property
    def _may_be_rates(self) -> Mask:
        """Mark the amounts that lie among the siblings', as a rate or a mean does."""
        units = self.table.units
        is_between = ~self._compared | ((self.own >= self.least - units) & (self.own <= self.greatest + units))
        return np.asarray(is_between.all(axis=0) & (self.table.counts is None))

    @property
    def deny(self) -> bool:
        return not (self.adds_up | self.repeats | self._may_be_rates).all()

    @property
    def add_up_to_rounding(self) -> bool:
        """Say whether every sum holds, with no excuse made, in every amount that is not a rate or a repeat."""
        always_holds = (self._holds | ~self._compared).all(axis=0)
        return bool((always_holds | self.repeats | self._may_be_rates).all())

    @property
    def exceed_their_sums(self) -> bool:
        """Say whether every row is more than all its siblings together, in some amount."""
        return bool((self._compared & (self.own > self.sums) & ~self._holds).any(axis=1).all())

    @property
    def exceed_each_part(self) -> bool:
        """Say whether some amount is always more than the greatest sibling's, as a total of counts must be."""
        is_more = (self.own > self.greatest) | ~self._compared
        return bool((is_more.all(axis=0) & self._compared.any(axis=0)).any())

    @cached_property
    def _adding_up(self) -> Mask:
        """Mark the sums that hold and have two parts or more, in the amounts where three quarters do."""
        is_sum = self._compared & (self.sums != self.greatest)
        holding = is_sum & self._holds
        return holding & (holding.sum(axis=0) >= 0.75 * is_sum.sum(axis=0))

    @property
    def adding_up_counted(self) -> int:
        return int(self._adding_up.sum())

    @cached_property
    def telling(self) -> int:
        """Count the sums that chance would hardly give, up to the number that is proof."""
        large = self._adding_up & (self._size >= _TELLING)
        exact = self._adding_up & (self._size >= _COUNTS_TWICE) & self._exact
        return max(self._count_unlike(large), 2 * self._count_unlike(exact))

    def _count_unlike(self, chosen: Mask) -> int:
        """Count the sums that are divided differently among their parts, by more than rounding explains.

        Levels in the ratio 1 : 2 : 3 add up in every group, but that is one coincidence and not many. Each sum
        gives a range for the share of its greatest part, and this counts the most ranges that do not overlap.
        """
        shares, margins = self.greatest[chosen] / self.own[chosen], 1 / self._size[chosen]
        count, covered = 0, -np.inf
        while count < _PROOF and (left := shares - margins > covered).any():
            covered = (shares + margins)[left].min()
            count += 1
        return count
