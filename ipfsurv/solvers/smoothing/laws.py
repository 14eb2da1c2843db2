"""Laws of mortality, fitted by Poisson likelihood.

With g = a exp(b × age), the hazard is g (Gompertz), c + g (Makeham), g / (1 + g) (Kannisto) or g / (1 + k g) (Beard).
On the log scale each is a line, which may bend towards a level: up to Makeham's floor c, or down to a ceiling 1 / k.
The free parameters are the line's height and slope in standardised age, and the log of that level.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import special

from ipfsurv.solvers import newton
from ipfsurv.solvers.arrays import Floats

FORMULAS = {
    "gompertz": "a exp(b x)",
    "makeham": "c + a exp(b x)",
    "kannisto": "a exp(b x) / (1 + a exp(b x))",
    "beard": "a exp(b x) / (1 + k a exp(b x))",
}
LAWS = tuple(FORMULAS)
PARAMETERS = {"gompertz": ("a", "b"), "makeham": ("a", "b", "c"), "kannisto": ("a", "b"), "beard": ("a", "b", "k")}

_BEND = {"gompertz": 0, "makeham": 1, "kannisto": -1, "beard": -1}
_LONGEST_STEP = 3.0
"""In log hazard. A longer step can land where the level no longer matters, and the likelihood is flat."""
_SETTLED = 1e-3
"""At a finite maximum the next step is far below this. On the way to infinity it stays near 1."""
_NEGLIGIBLE = 1e-9
"""A gain in log-likelihood that does not earn a third parameter."""


@dataclass(frozen=True, eq=False)
class Curve:
    """A law at some values of its free parameters."""

    law: str
    free: Floats
    centre: float
    spread: float
    """Standardised age is (age − centre) / spread."""
    year: float
    """In units of exposure. Kannisto's ceiling is one death a year."""

    @property
    def level(self) -> float:
        return float(self.free[2]) if len(self.free) == 3 else -float(np.log(self.year))

    def standardised(self, ages: Floats) -> Floats:
        return (np.asarray(ages, float) - self.centre) / self.spread

    def evaluate(self, ages: Floats) -> tuple[Floats, Floats, Floats]:
        """The log hazard, its gradient, and its second derivative by the height of the line."""
        z, bend = self.standardised(ages), _BEND[self.law]
        line = self.free[0] + self.free[1] * z
        if not bend:
            return line, np.stack([np.ones_like(z), z], axis=-1), np.zeros_like(z)
        on_line, on_level = special.expit(bend * (line - self.level)), special.expit(bend * (self.level - line))
        gradient = np.stack([on_line, on_line * z, on_level][: len(self.free)], axis=-1)
        return bend * np.logaddexp(bend * line, bend * self.level), gradient, bend * on_line * on_level


@dataclass(frozen=True, eq=False)
class LawFit:
    """At the "boundary", c or k is 0 and the curve is Gompertz's. If "undetermined", every number is NaN."""

    law: str
    status: Literal["converged", "boundary", "undetermined"]
    curve: Curve
    covariance: Floats
    """Of the free parameters: the inverse of the observed information."""
    influence: Floats
    """Free parameters × cells: the derivative of the estimates by each cell's deaths."""
    reason: str = ""
    """Why the law is undetermined."""

    def log_hazard(self, ages: Floats) -> Floats:
        return self.curve.evaluate(ages)[0]

    def hazard(self, ages: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(self.log_hazard(ages))

    def log_hazard_gradient(self, ages: Floats) -> Floats:
        """Ages × free parameters."""
        return self.curve.evaluate(ages)[1]

    @property
    def parameters(self) -> dict[str, float]:
        """As in `FORMULAS`."""
        if self.status == "undetermined":
            return dict.fromkeys(PARAMETERS[self.law], np.nan)
        curve = self.curve
        b = curve.free[1] / curve.spread
        with np.errstate(over="ignore"):
            a = np.exp(curve.free[0] - b * curve.centre)
        third = 0.0 if self.status == "boundary" else np.exp(_BEND[self.law] * curve.level)
        return dict(zip(PARAMETERS[self.law], map(float, (a, b, third)), strict=False))

    @property
    def standard_errors(self) -> dict[str, float]:
        """Of `parameters`, by the delta method. One on its boundary has none."""
        curve, values = self.curve, list(self.parameters.values())
        back_to_zero = np.array([1, -curve.centre / curve.spread])
        errors = [
            values[0] * np.sqrt(back_to_zero @ self.covariance[:2, :2] @ back_to_zero),
            np.sqrt(self.covariance[1, 1]) / curve.spread,
            values[2] * np.sqrt(self.covariance[2, 2]) if len(curve.free) == 3 else np.nan,
        ]
        return dict(zip(PARAMETERS[self.law], map(float, errors), strict=False))


def fit_law(law: str, ages: Floats, deaths: Floats, exposure: Floats, *, year: float = 1.0) -> LawFit:
    """The highest finite maximum of the likelihood. Cells without exposure are ignored.

    `year` is the length of a year in units of exposure, which only Kannisto's law needs.
    """
    ages, deaths, exposure = (np.asarray(values, float) for values in (ages, deaths, exposure))
    exposed = exposure > 0
    cells = _Cells(ages[exposed], deaths[exposed], exposure[exposed])
    reason = cells.lack(len(PARAMETERS[law]))
    best = None if reason else _best(law, cells, year)
    if best is None:
        curve = Curve("gompertz", np.full(2, np.nan), 0.0, 1.0, year)
        reason = reason or "the likelihood has no maximum at finite parameters"
        return LawFit(law, "undetermined", curve, np.full((2, 2), np.nan), np.full((2, len(ages)), np.nan), reason)
    influence = np.zeros((len(best.curve.free), len(ages)))
    influence[:, exposed] = best.covariance @ best.curve.evaluate(cells.ages)[1].T
    return LawFit(law, "converged" if best.curve.law == law else "boundary", best.curve, best.covariance, influence)


class _Information:
    """Away from a maximum it may be indefinite. Steps then still go uphill, by the sizes of its eigenvalues."""

    def __init__(self, matrix: Floats) -> None:
        values, self.vectors = np.linalg.eigh(matrix)
        least = 1e-15 * np.abs(values).max() + 1e-200
        self.definite, self.values = bool(values[0] > least), np.maximum(np.abs(values), least)

    @property
    def inverse(self) -> Floats:
        return (self.vectors / self.values) @ self.vectors.T

    def solve(self, score: Floats) -> Floats:
        step = self.vectors @ (score @ self.vectors / self.values)
        return step / max(1.0, np.abs(step).max() / _LONGEST_STEP)


@dataclass(frozen=True, eq=False)
class _Maximum:
    curve: Curve
    value: float
    covariance: Floats


@dataclass(frozen=True, eq=False)
class _Cells:
    ages: Floats
    deaths: Floats
    exposure: Floats

    def lack(self, parameters: int) -> str:
        """What the data lack to determine even the line, if anything."""
        fatal = self.ages[self.deaths > 0]
        if not len(fatal):
            return "there are no deaths"
        if len(np.unique(self.ages)) < parameters:
            return f"there is exposure at fewer than {parameters} ages"
        if fatal.min() == self.ages.max() or fatal.max() == self.ages.min():
            return "all deaths are at the first age, or all at the last"
        return ""

    def climb(self, start: Curve) -> _Maximum | None:
        """The maximum that Newton's method reaches, unless it is at infinity."""
        z = start.standardised(self.ages)
        line_above_level = np.column_stack([np.ones_like(z), z, -np.ones_like(z)])[:, : len(start.free)]
        crude = np.log(np.where(self.deaths > 0, self.deaths / self.exposure, 1))

        def objective(free: Floats) -> newton.Point[_Information] | None:
            log_hazard, gradient, curvature = replace(start, free=free).evaluate(self.ages)
            if log_hazard.max() > 300:
                return None
            expected = self.exposure * np.exp(log_hazard)
            excess = self.deaths - expected
            information = (gradient.T * expected) @ gradient
            information -= (line_above_level.T * (excess * curvature)) @ line_above_level
            value = float(self.deaths @ (log_hazard - crude) - expected.sum())
            return newton.Point(free, value, excess @ gradient, _Information(information))

        if (first := objective(start.free)) is None:
            return None
        run = newton.maximise(objective, first, tolerance=newton.TOLERANCE * newton.unit_of(self.deaths))
        last, information = run.last, run.last.information
        if run.status != "converged" or not information.definite:
            return None
        step = information.solve(last.score)
        if np.abs(step).max() > _SETTLED:
            return None
        # With this last step, starts that reach one maximum agree, so it does not matter which rounding favours.
        return _Maximum(replace(start, free=last.at + step), last.value, information.inverse)

    def gain_from_bending(self, line: Curve, bend: int) -> float:
        """By the score test: what the log-likelihood gains as c or k leaves 0."""
        log_hazard, gradient, _ = line.evaluate(self.ages)
        root = np.sqrt(self.exposure * np.exp(log_hazard))
        change = bend * np.exp(-bend * log_hazard - np.max(-bend * log_hazard))
        change -= gradient @ np.linalg.lstsq(gradient * root[:, None], change * root, rcond=None)[0]
        score, information = (self.deaths - root**2) @ change, root**2 @ change**2
        return float(score**2 / information / 2) if score > 0 and np.abs(change).max() > 1e-10 else 0.0


def _best(law: str, cells: _Cells, year: float) -> _Maximum | None:
    """A bent law can have several maxima, so it is climbed from several starts around the Gompertz line."""
    centre = float(np.average(cells.ages, weights=cells.deaths))
    overall = np.log(cells.deaths.sum() / cells.exposure.sum())
    flat = Curve("gompertz", np.array([overall, 0.0]), centre, float(cells.ages.std()), year)
    line = cells.climb(flat)
    if line is None or law == "gompertz":
        return line
    height, slope = line.curve.free
    if law == "kannisto":
        starts = [[height, slope], [height + 1, 3 * slope]]
    else:
        bend, heights = _BEND[law], line.curve.evaluate(cells.ages[cells.deaths > 0])[0]
        edge = heights.min() if bend > 0 else heights.max()
        starts = [
            [height, slope, edge - 2 * bend],
            [height - bend / 2, 1.5 * slope, (edge + height - bend) / 2],
            [height - 2 * bend, 4 * slope, height - bend / 2],
            [height - 4 * bend, 10 * slope, overall],
        ]
    maxima = [cells.climb(replace(flat, law=law, free=np.array(start))) for start in starts]
    best = max((found for found in maxima if found is not None), key=lambda found: found.value, default=None)
    if law == "kannisto":
        return best
    negligible = _NEGLIGIBLE * newton.unit_of(cells.deaths) + 1e-14 * cells.deaths.sum()
    if cells.gain_from_bending(line.curve, _BEND[law]) > 100 * negligible:
        return best if best is not None and best.value > line.value else None
    return best if best is not None and best.value > line.value + negligible else line
