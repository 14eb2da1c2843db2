"""Weights that look like sums of money, which would be counted as people."""

import re
from dataclasses import replace

import numpy as np

from ipfsurv.cube.exclusions import Account
from ipfsurv.cube.ledger import Ledger
from ipfsurv.errors import warn
from ipfsurv.solvers.arrays import Floats

_MONEY = re.compile(
    r"amounts?|amt|sa|sum(assured|insured)|face(amount|value)?|benefits?|pension|annuity|salary|premium|reserve|"
    r"usd|eur|gbp|dollars|capital|montant|\w*summe"
)
_PEOPLE = re.compile(r"n|n[or]|num|number|counts?|freq\w*|pop\w*|people|persons|lives|policies|cases")
_SURVEY = re.compile(r"\w*(weight|wgt|wght)\w*|wt\w*|\w*wt|[pfs]?w|ipt?w|poids|gewicht|peso|factor")

_LEAST_NAMED, _LEAST_ROUND, _LEAST_OTHER = 100, 5_000, 50_000
"""The median from which weights are money: if so named; if round; and if not named as a survey's weights either."""
_SAMPLE = 10_000


def looks_like_money(name: str, weights: Floats) -> bool:
    sample = weights[:: len(weights) // _SAMPLE + 1]
    if not len(sample := sample[sample > 0]):
        return False
    words = re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower())

    def says(pattern: re.Pattern[str]) -> bool:
        return any(pattern.fullmatch(word) for word in [*words, "".join(words)])

    median = float(np.median(sample))
    if says(_MONEY) and not says(_SURVEY):
        return median >= _LEAST_NAMED
    if says(_PEOPLE):
        return False
    if np.mean(sample % 500 == 0) >= 0.8:
        return median >= _LEAST_ROUND
    return median >= _LEAST_OTHER and not says(_SURVEY)


class MoneyAccount(Account):
    """Of rows whose weights look like money. Its ledger says so, for one hint however many parts there are."""

    def ledger(self, deaths: float, time: float) -> Ledger:
        return replace(super().ledger(deaths, time), rows_like_money=len(self.index))


def warn_of_money(name: str | None, ledger: Ledger) -> None:
    if ledger.rows_like_money > ledger.received[0] / 2:
        warn(
            f"The weights {name!r} look like money, but count as people, which makes confidence limits far too narrow. "
            f"If they are sums assured or the like, give them to tabulate or fit as amounts={name!r} (--amounts). If "
            "they are people, calling the column 'count' ends this warning."
        )
