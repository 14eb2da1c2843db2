"""The routes through `fit`: whether the data are binned into cells, which rows are kept, and which solver is used.

A route decides how fast the answer comes, and never what it is. Weights, offsets, standards, amounts and clusters
belong to the data, an excess hazard to the likelihood, and dispersion to the variance, so every route has them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Literal, NamedTuple

import numpy as np

from ipfsurv.errors import ModelError, check_choice, listing
from ipfsurv.formula.parsing import Formula
from ipfsurv.results.convergence import check_iteration_options
from ipfsurv.types import Dispersion

MAX_DIMENSIONS = 60
"""A table cannot have more dimensions than this, since NumPy's arrays have at most 64 axes."""


@dataclass(frozen=True)
class Settings:
    """The options of `fit` that concern neither the data nor the formula."""

    method: str = "auto"
    risk: str = "exponential"
    dispersion: Dispersion | None = None
    tolerance: float | None = None
    max_iterations: int | None = None

    def __post_init__(self) -> None:
        check_choice("method", self.method, ("auto", "ipf", "newton"))
        check_choice("risk", self.risk, ("exponential", "excess"))
        check_iteration_options(self.tolerance, self.max_iterations)

        if isinstance(self.dispersion, bool):
            object.__setattr__(self, "dispersion", "pearson" if self.dispersion else None)
        is_number = isinstance(self.dispersion, int | float) and 0 < self.dispersion < np.inf
        if not is_number:
            check_choice("dispersion", self.dispersion, (None, "pearson", "deviance"))

    @property
    def excess(self) -> bool:
        """Whether the model is of the hazard in excess of a standard's."""
        return self.risk == "excess"


@dataclass(frozen=True)
class Traits:
    """What the choice of a route needs to know of the data."""

    source: Literal["cube", "records", "grouped rows"]
    dimensions: int = 0
    """How many factors, clocks, states and causes there are."""
    continuous: Sequence[str] = ()
    has_offset: bool = False
    has_clusters: bool = False
    has_amounts: bool = False
    is_plain: bool = False
    """Whether these are records on one clock of plain numbers, with no states, causes or standard."""


class Solver(Enum):
    IPF = "iterative proportional fitting, on cells"
    NEWTON_ON_CELLS = "Newton's method, on the margins of cells"
    NEWTON_ON_ROWS = "Newton's method, row by row"


class Route(NamedTuple):
    solver: Solver
    bins: bool
    """Whether there is a table with a cell for each combination of the factors."""
    rows: Literal["own", "cells"] | None = None
    """The rows that are kept: the data's own, the cells taken as rows, or none."""
    reason: str = ""
    """Why Newton's method is used, if the user did not ask for it."""


def route_of(data: Traits, formula: Formula, settings: Settings) -> Route:
    """The table of routes. The first line that applies is taken."""
    obstacle = _obstacle_to_binning(data)
    _check_options(data, formula, settings, obstacle)
    has_numeric_terms = not all(word.factor for word in formula.words)

    if data.source == "grouped rows":
        return Route(Solver.NEWTON_ON_ROWS, bins=False, rows="own", reason="because the rows are grouped")
    if obstacle:
        return Route(Solver.NEWTON_ON_ROWS, bins=False, rows="own", reason=obstacle)
    if data.has_clusters:
        return Route(Solver.NEWTON_ON_ROWS, bins=True, rows="own", reason="because of the clusters")
    if data.is_plain and settings.method == "newton" and not data.has_amounts:
        return Route(Solver.NEWTON_ON_ROWS, bins=True, rows="own")
    if settings.excess:
        return Route(Solver.NEWTON_ON_ROWS, bins=True, rows="cells", reason="because the risk is an excess")
    if has_numeric_terms:
        return Route(Solver.NEWTON_ON_CELLS, bins=True, reason="because the model has numeric terms")
    if settings.method == "newton":
        return Route(Solver.NEWTON_ON_CELLS, bins=True)
    return Route(Solver.IPF, bins=True)


def _obstacle_to_binning(data: Traits) -> str:
    """Why the cells of a table would not hold all that the likelihood needs of the rows. It is empty if they would."""
    if data.continuous:
        return f"because {listing(data.continuous, 3)} {'are' if len(data.continuous) > 1 else 'is'} continuous"
    if data.has_offset:
        return "because of the offset"
    if data.source != "cube" and data.dimensions > MAX_DIMENSIONS:
        return f"because it has over {MAX_DIMENSIONS} factors"
    return ""


def _check_options(data: Traits, formula: Formula, settings: Settings, obstacle: str) -> None:
    """Refuse the options that have no meaning together."""
    if data.source == "grouped rows":
        if settings.method == "ipf":
            raise ModelError("Grouped rows are fitted by Newton's method. For IPF, make a cube with from_counts.")
        return

    obstacle = obstacle or ("because of the clusters" if data.has_clusters else "")
    if data.has_amounts and obstacle:
        raise ModelError(
            f"amounts= is fitted to a table, and this model needs the records, {obstacle}. Band continuous columns "
            "with bands=; or give the amounts as weights=, with cluster= the column of policies."
        )
    if data.has_amounts and settings.excess:
        raise ModelError("An excess hazard is fitted by lives. Leave out the amounts: cube[['deaths', 'exposure']].")
    if settings.dispersion is not None and obstacle:
        raise ModelError(
            f"dispersion= is for tables, and this model is fitted to records, {obstacle}. Use cluster= for robust "
            "errors."
        )

    if settings.method != "ipf":
        return
    if obstacle:
        raise ModelError(
            f"This model needs Newton's method on records, {obstacle}. That does not combine with method='ipf'. Band "
            "continuous columns with bands=, or mark codes as factors with C()."
        )
    numeric = [word.text for word in formula.words if not word.factor]
    if numeric:
        raise ModelError(f"IPF fits factors only, but the model has {listing(numeric)}. Use method='auto'.")
