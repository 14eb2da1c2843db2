"""A user's records, read and checked, as spells within which no covariate changes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ipfsurv.cube.dimension import Dimension
from ipfsurv.cube.ledger import gaps, part_of
from ipfsurv.errors import DataError, ModelError, unknown
from ipfsurv.formula.covariates import Covariates
from ipfsurv.formula.parsing import Formula, has_dot, removed_columns
from ipfsurv.formula.transforms import Levels
from ipfsurv.io import columns as checks
from ipfsurv.labels.names import match_name
from ipfsurv.records.clocks import cut_at_states, state_dimension
from ipfsurv.records.doubts import people_in
from ipfsurv.records.exact_times import Clock
from ipfsurv.records.follow_up import FollowUp
from ipfsurv.records.plan import Plan
from ipfsurv.records.tabulate import announce
from ipfsurv.solvers.arrays import Floats


@dataclass(frozen=True)
class Roles:
    """What the arguments of `cox` say that each column is for."""

    plan: Plan
    origin: str | None
    clock: str | None
    strata: Sequence[str]
    offset: str | None
    cluster: str | None

    @property
    def time(self) -> str:
        """What formulas and results call time."""
        return self.clock or self.plan.time

    @property
    def columns(self) -> list[str]:
        strata = [name for name in self.strata if name not in self.plan.states]
        return checks.named([*self.plan.columns, self.origin, *strata, self.offset, self.cluster])

    def formula(self, model: Any, records: Any) -> Formula:
        """A dot stands for the states, and for every column that has no other role."""
        if not has_dot(model):
            return Formula.parse(model)
        available, states = checks.column_names(records), self.plan.states
        taken = {match_name(name, available) for name in self.columns} | {self.time, *states}
        others = [*(name for name in available if name not in taken), *(n for n in states if n not in self.strata)]
        if not others:
            raise ModelError("The dot stands for the columns that no option names, but there are none.")
        formula = Formula.parse(model, checks.named(others))
        if strays := sorted(removed_columns(model, others) - {*available, *states}):
            raise ModelError(f"In {model}: {unknown('column', strays[0], others)}")
        return Formula.of(formula.terms)

    def check(self, formula: Formula) -> None:
        plan = self.plan
        if not isinstance(self.clock, str | None):
            raise DataError(f"clock must be a name for time, such as 'age', but is {self.clock!r}.")
        if plan.event in formula.columns:
            raise ModelError(f"The event {plan.event!r} is the response, so it cannot be in the model.")
        if any(word.factor and word.key == self.time for word in formula.words):
            raise ModelError(f"In a Cox model time is continuous. For a step, write x:I({self.time} > 10).")
        if self.time != plan.time and plan.time in formula.columns:
            raise ModelError(f"With clock={self.time!r}, write {self.time} for time in the model, not {plan.time}.")
        if self.time != plan.time and self.time in (*self.strata, self.offset):
            raise ModelError(f"clock={self.time!r} is also the name of the strata or the offset. Choose another.")
        if taken := [name for name in plan.states if name in (self.time, plan.time, plan.event, self.offset)]:
            raise ModelError(f"The state {taken[0]!r} has the name of the time, event or offset. Choose another.")


class Spells:
    """`records` and `index` are of the rows that were kept; `rows`, `columns` and `covariates` are of their spells.

    A record is one spell unless a state switches during it. Its spells are adjacent, and in order.
    """

    def __init__(self, table: Any, formula: Formula, roles: Roles) -> None:
        roles.check(formula)
        plan, made = roles.plan, [roles.time, *roles.plan.states]
        frame = checks.select(table, [*roles.columns, *(name for name in formula.columns if name not in made)])
        formula = formula.with_factors(lambda name: name in plan.states)
        covariates = Covariates.read(frame, formula, made, roles.offset, roles.cluster, given_are_factors=False)
        clock = Clock(frame, plan, roles.origin)
        rows, switches = clock.follow_up(), clock.switches(frame)
        grouping = dict.fromkeys([*covariates.factors, *(name for name in roles.strata if name not in plan.states)])
        factors = {name: checks.factor(frame[name]) for name in grouping}
        account = rows.account
        account.drop_missing({name: gaps(found.codes) for name, found in factors.items()} | dict(covariates.absent))
        rows.drop_empty(keep_at_zero=True)
        account.drop("zero weight", None if rows.weights is None else rows.weights == 0)
        self.records = clock.in_window(rows).detached()
        self.covariates = covariates.kept(rows).detached()
        self.formula, self.index = covariates.formula, account.kept(frame.index)
        self.ledger = account.ledger(*_deaths_and_time(self.records))
        factors = {name: checks.Factor(f.labels, account.kept(f.codes)).used() for name, f in factors.items()}
        announce(plan, self.ledger, {name: found.labels for name, found in factors.items()})
        if not self.records.died.any():
            raise DataError(f"There are no events in column {plan.event!r}, so there is nothing to estimate.")
        if clock.origin is not None:
            clock.warn_of_restarts(self._people(table))
        self.clock_measures = clock.measures
        self.dims = {name: Dimension(name, found.labels) for name, found in factors.items()}
        self.columns: dict[str, Any] = {name: Levels(self.dims[name], f.codes) for name, f in factors.items()}
        self.columns |= self.covariates.numbers
        self.rows = self.records
        self.owners: Any = slice(None)
        """The record behind each spell."""
        self.openings: Any = slice(None)
        """The first spell of each record."""
        self.states = {name: plan.states[name] for name in plan.states if name in (*formula.columns, *roles.strata)}
        if self.states:
            self._cut({name: account.kept(switches[name]) for name in self.states})

    def _people(self, table: Any) -> Any:
        """Whose each kept record is: by the clusters, or else by a column that seems to say."""
        if self.covariates.clusters is not None:
            return self.covariates.clusters
        return self.records.account.kept(people_in(table))

    def _cut(self, switches: Mapping[str, Floats]) -> None:
        cut, whole = cut_at_states(self.records, switches), self.covariates
        self.rows, self.owners = cut.rows, cut.owners
        self.openings = np.flatnonzero(np.diff(cut.owners, prepend=-1))
        self.columns = {name: values[cut.owners] for name, values in self.columns.items()}
        self.covariates = replace(
            whole,
            numbers={name: self.columns[name] for name in whole.numbers},
            offset=part_of(whole.offset, cut.owners),
            clusters=part_of(whole.clusters, cut.owners),
        )
        for name, column in self.states.items():
            self.dims[name] = state_dimension(name, column)
            self.columns[name] = Levels(self.dims[name], cut.states[name])

    def by_record(self, values: Floats) -> Floats:
        """Sums over each record's spells."""
        return np.add.reduceat(values, self.openings) if self.states else values

    def people_at_entry(self) -> Floats | None:
        """How many people each spell brings in, or None for one each. By these, a switch moves no knot or mean."""
        people = checks.people(self.records.weights)
        if not self.states:
            return people
        counts = np.zeros(len(self.owners))
        counts[self.openings] = 1 if people is None else people
        return counts

    def name_rows(self, where: Any) -> str:
        """The records that have any of these spells."""
        return checks.name_rows(self.index, self.by_record(where) > 0)


def _deaths_and_time(rows: FollowUp) -> tuple[float, float]:
    spans = rows.exit if rows.entry is None else rows.exit - rows.entry
    if rows.weights is None:
        return rows.died.sum(), spans.sum()
    return (rows.died * rows.weights).sum(), (spans * rows.weights).sum()
