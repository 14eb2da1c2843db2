"""Warnings about records that can be read, but may not mean what the user thinks."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from ipfsurv.cube.ledger import AFTER, BEFORE, ZERO_WEIGHT, Ledger, report
from ipfsurv.errors import listing, warn
from ipfsurv.io import columns
from ipfsurv.records.follow_up import FollowUp
from ipfsurv.records.plan import Plan
from ipfsurv.solvers.arrays import Floats, Ints, Mask
from ipfsurv.types import Frame
from ipfsurv.wording import named, option

_MONEY = re.compile(
    r"amounts?|amt|sa|sum(assured|insured)|face(amount|value)?|benefits?|pension|annuity|salary|premium|reserve|"
    r"usd|eur|gbp|dollars|capital|montant|\w*summe"
)
_PEOPLE = re.compile(r"n|n[or]|num|number|counts?|freq\w*|pop\w*|people|persons|lives|policies|cases")
_SURVEY = re.compile(r"\w*(weight|wgt|wght)\w*|wt\w*|\w*wt|[pfs]?w|ipt?w|poids|gewicht|peso|factor")
_ID = re.compile(r"(.*[_. ])?id|pid|u?subjid|patient|person|subject|policy", re.I)

_LEAST_NAMED, _LEAST_ROUND, _LEAST_OTHER = 100, 5_000, 50_000
"""Weights are money from these medians up: if so named; if round; and if not named as a survey's weights either."""
_WEIGHTS_SAMPLED = 10_000
_ROWS_SEARCHED = 20_000
"""Spells are sought among this many of the first rows."""


def warn_of_records(plan: Plan, ledger: Ledger, levels: Mapping[str, pd.Index]) -> None:
    """Give the warnings that concern the records as a whole, once, however many parts they came in."""
    report(ledger)
    _warn_of_missed_follow_up(ledger, list(plan.scales))
    if plan.amounts is None:
        _warn_of_money(plan.weights, ledger)
    for name, labels in levels.items():
        columns.warn_of_lookalikes(name, labels)

    if plan.event_values is None and columns.looks_like_censoring(plan.event):
        warn(
            f"Column {plan.event!r} looks like a censoring flag, but its 1 is read as a death. If 0 means a death, "
            f"set {option('event_values', 0)}. If 1 does, {option('event_values', 1)} ends this warning."
        )
    _, deaths, _ = ledger.received
    if plan.event_values is not None and not deaths:
        warn(
            f"No row of column {plan.event!r} has the {named('event_values')} "
            f"{listing(columns.event_list(plan.event_values))}."
        )


def _warn_of_missed_follow_up(ledger: Ledger, scales: Sequence[str]) -> None:
    """Breaks in the wrong unit, or on the wrong column, leave little of a study."""

    def time_left_out(reason: str) -> float:
        _, _, time = ledger.left_out.get(reason, (0, 0, 0))
        return time

    missed = {name: (time_left_out(f"{BEFORE} of {name}"), time_left_out(f"{AFTER} of {name}")) for name in scales}
    _, _, kept = ledger.kept
    total = kept + sum(before + after for before, after in missed.values())

    for name, (before, after) in missed.items():
        if before + after > total / 2:
            warn(
                f"The breaks of {name!r} miss {(before + after) / total:.0%} of the follow-up, most of it "
                f"{'before the first' if before > after else 'after the last'}. Check the scale's column, and "
                "that the breaks are in the unit of the times: with dates, years."
            )


def looks_like_money(name: str, weights: Floats) -> bool:
    """Whether weights, which count as people, seem by their name and size to be sums of money."""
    sample = weights[:: len(weights) // _WEIGHTS_SAMPLED + 1]
    sample = sample[sample > 0]
    if not len(sample):
        return False

    words = re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower())

    def name_says(pattern: re.Pattern[str]) -> bool:
        return any(pattern.fullmatch(word) for word in [*words, "".join(words)])

    median = float(np.median(sample))
    if name_says(_MONEY) and not name_says(_SURVEY):
        return median >= _LEAST_NAMED
    if name_says(_PEOPLE):
        return False
    if np.mean(sample % 500 == 0) >= 0.8:
        return median >= _LEAST_ROUND
    return median >= _LEAST_OTHER and not name_says(_SURVEY)


def _warn_of_money(name: str | None, ledger: Ledger) -> None:
    rows, _, _ = ledger.received
    weightless, _, _ = ledger.left_out.get(ZERO_WEIGHT, (0, 0, 0))
    if ledger.rows_like_money > (rows - weightless) / 2:
        warn(
            f"The weights {name!r} look like money, but count as people, which makes confidence limits far too "
            "narrow. If they are sums assured or the like, give them to tabulate or fit as "
            f"{option('amounts', name)}. If they are people, calling the column 'count' ends this warning."
        )


def warn_of_flags(column: str, switches: Floats) -> None:
    """Warn if the times at which a state switches are all 0 or 1, as a yes or no would be."""
    is_one = switches == 1
    if is_one.any() and np.all(is_one | (switches == 0)):
        warn(
            f"Column {column!r} holds only 0 and 1, which are read as the times at which a state switches, so that "
            "everybody has switched by time 1. If it says who is in the state, use the column itself as a covariate "
            "or a group."
        )


def people_in(table: Frame) -> ExtensionArray | None:
    """Whose each row is, by the first column whose name suggests that it tells people apart; or None."""
    names = columns.column_names(table)
    ids = [name for name in names if isinstance(name, str) and _ID.fullmatch(name)]
    if not ids or names.count(ids[0]) > 1:
        return None
    return columns.select(table, ids[:1])[ids[0]].array


def warn_of_restarts(rows: FollowUp, people: ExtensionArray | Ints | Floats | None, advice: str) -> None:
    """Warn if far more rows start where another ends than would by chance, as the spells of one person do.

    `people` is anything that is the same in one person's rows. Without it, only neighbouring rows are compared.
    """
    if rows.entry is None:
        return

    # A row of no length would be found to follow itself.
    searched = np.flatnonzero(rows.entry[:_ROWS_SEARCHED] < rows.exit[:_ROWS_SEARCHED])
    entry, exit, alive = rows.entry[searched], rows.exit[searched], ~rows.died[searched]

    if people is None:
        is_suspect = _neighbours_follow_on(entry, exit, alive)
    else:
        is_suspect = _people_follow_on(entry, exit, alive, pd.factorize(np.asarray(people[searched]))[0])
    if is_suspect:
        warn(f"Some rows start where another ends, like spells of one person, and each restarts the clock. {advice}")


def _neighbours_follow_on(entry: Floats, exit: Floats, alive: Mask) -> bool:
    """Chance is judged by rows that are two apart, with a margin of one row in fifty."""
    found = np.count_nonzero((entry[1:] == exit[:-1]) & alive[:-1])
    by_chance = np.count_nonzero((entry[2:] == exit[:-2]) & alive[:-2]) + len(entry) / 50
    return bool(found > 2 * by_chance and (found > 1 or len(entry) < 5))


def _people_follow_on(entry: Floats, exit: Floats, alive: Mask, people: Ints) -> bool:
    """Chance is judged by shuffling the people, with a margin of one row in five hundred."""
    # A complex number holds a person and a moment together, so that both can be looked up at once.
    ends = (people + 1j * exit)[alive]
    found = np.isin(people + 1j * entry, ends).sum()

    shuffled = np.random.default_rng(0).permutation(people)
    by_chance = np.isin(shuffled + 1j * entry, ends)[shuffled != people].sum() + len(entry) / 500
    return bool(found > 2 * by_chance)
