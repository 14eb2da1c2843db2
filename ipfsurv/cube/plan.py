"""What a user has said about records: the arguments of `tabulate`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from ipfsurv.cube import binning, columns
from ipfsurv.cube.follow_up import FollowUp, window_edges
from ipfsurv.cube.states import check_states
from ipfsurv.errors import DataError, check_choice
from ipfsurv.io.options import ReadOptions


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
        return columns.named([self.time, self.event, self.entry, self.weights, self.cause, *self.grouping, *origins])

    def reading(self, options: ReadOptions, *more: str | None) -> ReadOptions:
        """The options that read these records from a file, with any further columns."""
        groups = columns.named([self.event, self.cause, *self.by])
        return replace(options, columns=columns.named([*self.columns, *more]), groups=groups)

    def follow_up(self, frame: pd.DataFrame) -> FollowUp:
        return FollowUp.read(
            frame,
            time=self.time,
            event=self.event,
            entry=self.entry,
            weights=self.weights,
            event_values=self.event_values,
            missing=self.missing,
            window=self.window,
        )

    def measures(self, clock: str, dated: bool) -> str:
        """What a clock shows, and from when."""
        if clock not in self.scales:
            return f"years since {self.entry}" if dated else f"{self.time} as recorded, from {self.entry or 0}"
        if (column := self.scales[clock][0]) is None:
            return "the calendar year"
        return f"years since {column}" if dated else f"{column} plus {self.time}"

    def window_limits(self, dated: bool) -> list[binning.Limit]:
        if self.window is None:
            return []
        return [("before the window", "after the window", *window_edges(self.window, dated))]
