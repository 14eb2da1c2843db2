"""A curve that is ready to draw, the people behind it, and the words for both."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ipfsurv.cube.dimension import Dimension
from ipfsurv.report.levels import names_of
from ipfsurv.results.summary import number
from ipfsurv.solvers.arrays import Floats
from ipfsurv.solvers.nonparametric.risk_table import RiskTable

MOST_CURVES = 200
"""More cannot be told apart, even by shade."""
_MOST_STEPS = 600
"""Of one curve: about one for every pixel."""

Points = tuple[Floats, Floats]


@dataclass(frozen=True, eq=False)
class Group:
    """The people behind a curve, who are followed from `start` to `end`."""

    labels: Mapping[str, str]
    start: float
    end: float
    at_risk: Callable[[Floats], Floats] | None = None
    known_at: Floats | None = None
    """The only times at which the number at risk is known, if it is not known at all times."""
    censored: Floats = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def of(cls, labels: Mapping[str, str], table: RiskTable) -> "Group":
        first = 0.0 if table.entries is None else float(table.entries.times[0])
        return cls(
            labels, first if np.isfinite(first) else 0.0, table.end, table.at_risk_at, None, table.censorings.times
        )


@dataclass(frozen=True, eq=False)
class Curve:
    """`labels` has the value of each covariate that tells it from the others."""

    labels: Mapping[str, str]
    x: Floats
    y: Floats
    band: tuple[Floats, Floats] | None = None
    steps: bool = False
    group: Group | None = None
    censored: Floats | None = None
    """The times to mark."""
    points: Points | None = None
    """Life-table estimates."""
    observed: "Curve | None" = None
    """The Kaplan-Meier curve that this one is drawn over."""

    def part(self, kept: Any) -> "Curve":
        band = None if self.band is None else (self.band[0][kept], self.band[1][kept])
        return replace(self, x=self.x[kept], y=self.y[kept], band=band)

    def complement(self) -> "Curve":
        return replace(self, y=1 - self.y, band=None if self.band is None else (1 - self.band[1], 1 - self.band[0]))

    def step_at(self, times: Floats) -> Floats:
        return self.y[np.searchsorted(self.x, times, side="right") - 1]


def visible_steps(times: Floats, most: int = _MOST_STEPS) -> Floats:
    """Of many rising times, enough to draw by: some evenly by rank, and the last in each narrow strip of the axis."""
    if len(times) <= most:
        return times
    strips = np.searchsorted(times, np.linspace(times[0], times[-1], most // 2), side="right") - 1
    return np.union1d(times[strips], times[:: -(-2 * len(times) // most)])


def value_label(value: Any, dim: Dimension | None = None) -> str:
    """A covariate's value; or the interval that it starts."""
    if dim is not None and dim.intervals is not None and value in dim.labels:
        return names_of(dim)[dim.position(value)]
    if isinstance(value, float | np.floating) and (size := abs(float(value))) < 1e4:
        return f"{value:.6g}" if dim is not None or size >= 1e3 else f"{value:.4g}"
    if isinstance(value, int | np.integer | np.bool_) and abs(int(value)) < 1e4:
        return str(value)  # a year takes no comma, and True is as in the names of coefficients
    return number(value)


def spelled_out(labels: Mapping[str, str]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in labels.items())


def clock_label(name: str, measures: str | None) -> str:
    """What an axis says of a clock. The name of one that counts from a date is often just that of the exit."""
    if measures is None or measures.startswith(f"{name} as recorded"):
        return name
    if measures.startswith(("years since", "the ")) and name.lower() != "age":
        plain = measures.removeprefix("the ")
        return plain[0].upper() + plain[1:]
    return f"{name} ({measures})"


def varying(labels: Sequence[Mapping[str, str]]) -> list[str]:
    """The covariates that differ between some curves."""
    return [name for name in labels[0] if len({each[name] for each in labels}) > 1]
