"""What a user has said about records: the arguments of `tabulate`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ipfsurv.cube.breaks import depends_on_data
from ipfsurv.errors import DataError, check_choice, listing, unknown
from ipfsurv.io import columns
from ipfsurv.io.options import ReadOptions
from ipfsurv.labels.names import as_names
from ipfsurv.records import binning
from ipfsurv.records.clocks import check_states
from ipfsurv.records.conditions import Condition, select_rows
from ipfsurv.records.follow_up import FollowUp, window_edges


@dataclass(frozen=True)
class Plan:
    """How to read records: the arguments of `tabulate`."""

    time: str
    event: str
    breaks: Any = None
    by: Sequence[str] = ()
    entry: str | None = None
    weights: str | None = None
    event_values: Any = None
    scales: Mapping[str, Any] = field(default_factory=dict)
    bands: Mapping[str, Any] = field(default_factory=dict)
    cause: str | None = None
    window: Any = None
    closed: str = "right"
    missing: str = "drop"
    keep_counts: bool = False
    states: Mapping[str, str] = field(default_factory=dict)
    clock: str | None = None
    amounts: str | None = None
    nearest: Sequence[str] = ()
    initial: bool | str = False
    where: Sequence[Condition] = ()

    def __post_init__(self) -> None:
        check_choice("closed", self.closed, ("right", "left"))
        for name, scale in self.scales.items():
            if not isinstance(scale, tuple | list) or len(scale) != 2 or not isinstance(scale[0], str | None):
                raise DataError(f"The scale {name!r} must be (column, breaks), like ('age_at_entry', [40, 50, 60]).")
        check_states(self.states)
        if self.clock is not None and (self.breaks is None or not isinstance(self.clock, str)):
            raise DataError("clock= is a name for the intervals of breaks=. Give both, or name a scale in scales=.")
        if isinstance(self.breaks, str) and (self.scales or self.states or self.window is not None):
            raise DataError("breaks='deaths' counts those at risk on one clock: it takes no scales, states or window.")
        if self.keep_counts and (
            self.entry or self.scales or self.states or self.cause or self.window or isinstance(self.breaks, str)
        ):
            raise DataError(
                "keep_counts needs plain follow-up from time 0: no entry, scales, states, cause, window or 'deaths'."
            )
        object.__setattr__(self, "nearest", as_names(self.nearest))
        self._check_census()

    def _check_census(self) -> None:
        if self.amounts is not None and self.amounts == self.weights:
            raise DataError(f"Column {self.amounts!r} is both the amounts and the weights, which count people. Choose.")
        if isinstance(self.breaks, str) and (self.amounts is not None or self.initial):
            raise DataError("amounts= and initial= need time at risk, but breaks='deaths' counts people. List breaks.")
        for name in self.nearest:
            if name not in self.clocks:
                raise DataError(f"In nearest=: {unknown('clock', name, self.clocks)}")
        if self.time_name in self.nearest and (depends_on_data(self.breaks) or self.keep_counts):
            raise DataError("nearest= needs breaks that are listed as whole ages, and does not go with keep_counts.")
        if not isinstance(self.initial, bool | np.bool_ | str):
            raise DataError(f"initial= is True or the name of a clock, but is {self.initial!r}.")
        if self.initial and self.clocks and self.initial_clock not in self.clocks:
            raise DataError(f"In initial=: {unknown('clock', self.initial, self.clocks)}")

    @property
    def clocks(self) -> list[str]:
        return [*([] if self.breaks is None else [self.time_name]), *self.scales]

    @property
    def initial_clock(self) -> str:
        """To the end of whose interval a death is exposed: the clock named, the only one, or the one called age."""
        if isinstance(self.initial, str):
            return self.initial
        found = self.clocks if len(self.clocks) == 1 else [name for name in self.clocks if name.lower() == "age"]
        if len(found) != 1:
            raise DataError(
                f"Initial exposure runs to the end of one clock's interval, and the clocks are {listing(self.clocks)}. "
                f"Name it, like initial={self.clocks[0]!r}."
            )
        return found[0]

    @property
    def time_name(self) -> str:
        """Of the follow-up clock."""
        return self.clock or self.time

    @property
    def made(self) -> list[str]:
        """The dimensions that are no columns of the records as they stand."""
        return columns.named([self.time_name, *self.scales, *self.states, *self.bands, self.cause])

    @property
    def grouping(self) -> list[str]:
        return [*self.by, *(name for name in self.bands if name not in self.by)]

    @property
    def columns(self) -> list[str]:
        origins = [*(column for column, _ in self.scales.values()), *self.states.values()]
        own = [self.time, self.event, self.entry, self.weights, self.amounts, self.cause]
        return columns.named([*own, *self.grouping, *origins, *(condition.name for condition in self.where)])

    def reading(self, options: ReadOptions, *more: str | None) -> ReadOptions:
        """The options that read these records from a file, with any further columns."""
        groups = columns.named([self.event, self.cause, *self.by])
        return replace(options, columns=columns.named([*self.columns, *more]), groups=groups)

    def follow_up(self, frame: pd.DataFrame) -> FollowUp:
        rows = FollowUp.read(
            frame,
            time=self.time,
            event=self.event,
            entry=self.entry,
            weights=self.weights,
            event_values=self.event_values,
            missing=self.missing,
            window=self.window,
        )
        select_rows(frame, self.where, rows.account)
        return rows

    def measures(self, clock: str, dated: bool, from_age: bool = False) -> str:
        """What a clock shows, and from when. `from_age` is a scale of dated records whose column is a number."""
        if from_age:
            text = f"{self.scales[clock][0]} at {self.entry}, advancing on the anniversaries of {self.entry}"
        else:
            text = self._reading(clock, dated)
        return f"{text}, to the nearest whole number" if clock in self.nearest else text

    def _reading(self, clock: str, dated: bool) -> str:
        if clock not in self.scales:
            return f"years since {self.entry}" if dated else f"{self.time} as recorded, from {self.entry or 0}"
        if (column := self.scales[clock][0]) is None:
            return "the calendar year"
        return f"years since {column}" if dated else f"{column} plus {self.time}"

    def window_limits(self, dated: bool) -> list[binning.Limit]:
        if self.window is None:
            return []
        return [("before the window", "after the window", *window_edges(self.window, dated))]
