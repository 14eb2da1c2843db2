"""The groups of `rake_weights(by=)`: each one's respondents, and the targets that are its own."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ipfsurv.assumed import assume
from ipfsurv.errors import DataError, listing, show, warn
from ipfsurv.io import columns
from ipfsurv.raking.survey.kinds import Kind, is_sum_of_counts
from ipfsurv.raking.survey.respondents import Sample
from ipfsurv.raking.survey.targets import Targets, numbered_together
from ipfsurv.solvers.arrays import Ints, Mask
from ipfsurv.wording import option


class Group(NamedTuple):
    """This is one group. Without `by`, it is the whole sample, and has no labels."""

    labels: dict[str, object]
    rows: Ints
    """These are the positions of its respondents in the sample."""
    margins: list[Targets]

    def __str__(self) -> str:
        return ", ".join(f"{name}={show(label)}" for name, label in self.labels.items())


def groups_of(sample: Sample, by: Sequence[str], margins: Sequence[Targets]) -> list[Group]:
    """Split a sample by some variables. A margin that has them gives each group its own targets. Others serve all."""
    rows = sample.taking_part
    if not by:
        return [Group({}, rows, list(margins))]

    codes = [sample.factors[name].codes[rows] for name in by]
    pattern, a_row_of_each = columns.patterns(codes, len(rows))

    # The groups go in the order of their levels.
    order = np.lexsort([own[a_row_of_each] for own in reversed(codes)])
    group = np.argsort(order)[pattern]
    members = np.split(rows[np.argsort(group, kind="stable")], np.cumsum(np.bincount(group))[:-1])

    levels = [own[a_row_of_each[order]] for own in codes]
    factors = {name: columns.Factor(sample.factors[name].labels, own) for name, own in zip(by, levels, strict=True)}
    own_targets = zip(*(_for_each_group(margin, factors) for margin in margins), strict=True)

    groups = []
    for place, (own_rows, targets) in enumerate(zip(members, own_targets, strict=True)):
        labels = {name: factor.labels[factor.codes[place]] for name, factor in factors.items()}
        groups.append(Group(labels, own_rows, list(targets)))
    return groups


def _for_each_group(margin: Targets, factors: dict[str, columns.Factor]) -> Iterator[Targets]:
    """Give the part of a margin that is for each group. `factors` have the levels of the groups."""
    count = len(next(iter(factors.values())).codes)
    shared = [name for name in margin.variables if name in factors]
    if not shared:
        return iter([margin] * count)

    numbers = numbered_together(margin, {name: factors[name] for name in shared})
    of_targets, of_groups = np.split(numbers, [len(margin.values)])

    _warn_of_unused(margin, shared, ~np.isin(of_targets, of_groups) & (margin.values > 0))
    return (margin.only(of_targets == own) for own in of_groups)


def _warn_of_unused(margin: Targets, shared: list[str], is_unused: Mask) -> None:
    if is_unused.any():
        names = margin.levels.loc[is_unused, shared].astype(str).agg(", ".join, axis=1).unique()
        warn(
            f"There are no respondents for {listing(names)} of {' × '.join(shared)}, so those targets of "
            f"{margin.name} are not used."
        )


def check_has_targets(group: Group) -> None:
    for margin in group.margins:
        if not margin.values.any():
            raise DataError(f"There is no positive target of {margin.name}. Add some, or leave those rows out.")


def note_counts_for_all(by: Sequence[str], margins: Sequence[Targets], kind: Kind | None) -> None:
    """Warn if several groups would each get counts that may have been meant for them together."""
    for margin in margins:
        lacking = [name for name in by if name not in margin.variables]
        if lacking and (kind == "counts" or (kind is None and is_sum_of_counts(margin.values.sum()))):
            assume(
                f"The counts of {margin.name} are used in full for each group",
                f"they are not by {listing(lacking)}",
                f"{option('total')}, or targets for each group",
                warning=kind is None,
            )


def check_total_is_free(by: Sequence[str], margins: Sequence[Targets]) -> None:
    """Refuse a total for each group, if a margin is there only to give the groups their sizes."""
    for margin in margins:
        if set(margin.variables) == set(by):
            raise DataError(
                f"With {option('by')}, {option('total')} is that of each group, but the targets of {margin.name} give "
                "the groups their totals too. Leave out one or the other."
            )
