"""What Newton's method needs of data that it fits row by row: records, or the rows of a table."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from typing import Any

import pandas as pd

from ipfsurv.cube.ledger import Ledger
from ipfsurv.errors import ModelError
from ipfsurv.formula.coding import Coding
from ipfsurv.formula.parsing import Formula
from ipfsurv.hazard.goodness import Goodness
from ipfsurv.results.identity import Identity
from ipfsurv.solvers.arrays import Floats, Ints, Mask
from ipfsurv.solvers.piecewise.profiled import HazardLikelihood


class RowData(ABC):
    deaths: float
    ledger: Ledger
    clusters: Ints | None
    kind: str = "time"
    """What exposure measures, as in `exposure_kind`."""
    standard: Floats | None = None
    """Reference rates on the grid of a coding's dimensions, if hazards are fitted as ratios to them."""
    is_table: bool = False
    """Whether each row is a Poisson count, so that goodness of fit has a meaning."""

    @property
    @abstractmethod
    def identity(self) -> Identity: ...

    @property
    @abstractmethod
    def constant(self) -> float:
        """The part of the log-likelihood that no parameter changes: that of an offset or a standard."""

    @abstractmethod
    def coding(self, formula: Formula) -> Coding: ...

    @abstractmethod
    def likelihood(self, coding: Coding) -> HazardLikelihood: ...

    @abstractmethod
    def exposed(self) -> Iterator[tuple[dict[str, Any], int]]:
        """Every combination of covariates and clocks that has exposure, some at a time: columns, and their length."""

    @abstractmethod
    def residuals(self, kind: str, expected: Floats) -> pd.Series:
        """From each row's weighted expected deaths."""

    @abstractmethod
    def describe_size(self) -> str: ...

    def goodness(self, expected: Floats, positive: Mask, rank: int, nominal_rank: int) -> Goodness:
        """For a table, from each row's expected deaths, and whether those are not forced to zero."""
        raise NotImplementedError

    def detach(self) -> None:  # noqa: B027 (most data have their own columns from the start)
        """Copy any of the caller's columns that are still in use."""


def refuse_mixed_words(formula: Formula, clocks: Collection[str]) -> None:
    for word in formula.words:
        if len(word.columns) > 1 and (clock := next((name for name in word.columns if name in clocks), None)):
            raise ModelError(
                f"{word.text} mixes time with a covariate. Write it as an interaction, like x:log({clock})."
            )
