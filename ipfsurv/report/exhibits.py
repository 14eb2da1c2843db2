"""A section of the report, and what the sections of several kinds of result share."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ipfsurv.results.summary import Summary

_WORST = 10
"""Cells or records listed as fitting worst."""
MOST_PANELS = 6
"""Pictures of one kind in a section."""
LEDGER = "The data: what came in, and what was left out"


@dataclass(frozen=True)
class Section:
    """A summary, then exhibits by caption. Each is made when the page is, and may turn out not to apply."""

    summary: Summary
    exhibits: dict[str, Callable[[], pd.DataFrame | Axes]]
    opening: dict[str, Callable[[], pd.DataFrame | Axes]] = field(default_factory=dict)
    """Exhibits that come before the summary's tables."""
    is_unasked: bool = False
    """Whether it only follows from a result, and so gives way to the same section if that was asked for."""
    heading: str | None = None
    """The user's own, above the summary's title."""
    most_rows: int = 1000
    """Of each table; the rest are counted."""


def worst(table: pd.DataFrame, by: str) -> pd.DataFrame:
    return table.iloc[np.argsort(-table[by].abs().fillna(0).to_numpy(), kind="stable")[:_WORST]]
