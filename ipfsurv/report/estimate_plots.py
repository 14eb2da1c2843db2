"""Forest plots of estimates, and pictures of residuals."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes

from ipfsurv.arguments import public
from ipfsurv.cox.result import CoxFit
from ipfsurv.errors import ModelError, check_dimensions, unknown
from ipfsurv.formula.bases import natural_spline
from ipfsurv.hazard.result import HazardFit
from ipfsurv.io.options import as_names
from ipfsurv.report import style
from ipfsurv.results.protocols import internals
from ipfsurv.solvers import poisson
from ipfsurv.solvers.distributions import critical_value
from ipfsurv.types import Labels, Names

MOST_ROWS = 80
"""A forest plot with more is taller than two pages."""
_MOST_POINTS = 3000
"""More only blacken the plot, and swell the file."""


def _forest(table: pd.DataFrame, label: str, null: float, log: bool, ax: Axes | None) -> Axes:
    """From columns value, lower, upper and note. A row with a note has no finite estimate, and says so."""
    if table.empty:
        raise ModelError("The model has no such estimates to plot.")
    shown = table.iloc[:MOST_ROWS]
    ax = style.axes(ax, label, "", (style.SIZE[0], 1.0 + 0.24 * max(len(shown), 3)))
    rows, finite = np.arange(len(shown)), (shown["note"] == "").to_numpy()
    ax.axvline(null, color=style.GREY, linewidth=0.9)
    ax.hlines(rows[finite], shown["lower"][finite], shown["upper"][finite], color=style.COLOURS[0], linewidth=1.5)
    ax.plot(shown["value"][finite], rows[finite], "o", color=style.COLOURS[0], markersize=5)
    for row, note in zip(rows[~finite], shown["note"][~finite], strict=True):
        ax.text(0.01, row, note, transform=ax.get_yaxis_transform(), va="center", fontsize=8, color=style.COLOURS[1])
    style.thinned_ticks(ax, "y", list(shown.index), MOST_ROWS)
    ax.set_ylim(len(shown) - 0.4, -0.6)
    if log:
        style.log_scale(ax, "x")
    if len(table) > len(shown):
        ax.set_title(f"The first {len(shown)} of {len(table):,}", loc="left", fontsize=9, color=style.GREY)
    return ax


def _notes(estimates: pd.Series, usable: Any) -> Any:
    kinds = [estimates.isna(), estimates == np.inf, estimates == -np.inf, ~usable]
    return np.select(kinds, ["not estimable", "estimate +∞", "estimate −∞", "off the scale"], "")


@public
def plot_ratios(
    fit: HazardFit | CoxFit, *, reference: Labels | None = None, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Draw the covariates' hazard ratios as a forest plot.

    Those of the baseline are left out, unless they are all there is.

    Parameters
    ----------
    fit : HazardFit or CoxFit
        A result of `fit` or `cox`.
    reference : dict, optional
        The reference level of any factor, as {"donor": "LRD"}. By default, its first level with data.
    level : float, default 0.95
        The coverage of intervals.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import ipfsurv as ips
    >>> records = ips.load_dataset("leukemia")
    >>> fit = ips.fit(records, "weeks + C(placebo)", time="weeks", event="relapse", breaks=[0, 10, 35])
    >>> ax = ips.plot_ratios(fit, reference={"placebo": 1})
    """
    style.expect(fit, HazardFit | CoxFit, "fit or cox")
    table = fit.coefficients(reference=reference, level=level)
    if isinstance(fit, HazardFit):
        baseline = internals(fit).baseline_rows(reference)
        table = table.iloc[1:] if baseline.all() else table[~baseline]
    linear = isinstance(fit, CoxFit) and fit.risk == "linear"
    usable = ~(table["upper"] > 1e30) & (linear | ~(table["lower"] < 1e-30)) & np.isfinite(table["ratio"])
    table = table.assign(value=table["ratio"], note=_notes(table["estimate"], usable))
    return _forest(table, f"{_kind_of_ratio(fit, reference)}, with {100 * level:.4g}% interval", 1, not linear, ax)


def _kind_of_ratio(fit: HazardFit | CoxFit, reference: Labels | None) -> str:
    if isinstance(fit, CoxFit):
        return "Odds ratio" if fit.ties == "discrete" else "Hazard ratio"
    if internals(fit).is_contingency:
        of_counts = internals(fit).baseline_rows(reference).all() or internals(fit).formula.pairs
        return "Ratio of counts" if of_counts else "Odds ratio"
    return "Excess hazard ratio" if internals(fit).settings.excess else "Hazard ratio"


@public
def plot_u_terms(fit: HazardFit, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Draw every u-term but the grand mean, as a forest plot.

    Parameters
    ----------
    fit : HazardFit
        A result of `fit`.
    level : float, default 0.95
        The coverage of intervals.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import ipfsurv as ips
    >>> table = ips.load_dataset("valve")
    >>> cube = ips.from_counts(table, deaths="deaths", exposure="exposure", by=["age", "valve"])
    >>> ax = ips.plot_u_terms(ips.fit(cube, "age*valve"))
    """
    style.expect(fit, HazardFit, "fit")
    terms = fit.u_terms.to_frame().iloc[1:]
    value, reach = terms["estimate"], critical_value(level) * terms["se"]
    table = pd.DataFrame(
        {"value": value, "lower": value - reach, "upper": value + reach, "note": _notes(value, np.isfinite(value))}
    )
    table.index = pd.Index([f"{term}: {label}" for term, label in terms.index])
    modelled = "count" if internals(fit).is_contingency else "hazard"
    return _forest(table, f"u-term of the log {modelled}, with {100 * level:.4g}% interval", 0, False, ax)


@public
def plot_deviates(fit: HazardFit, *, over: Names | None = None, ax: Axes | None = None) -> Axes:
    """Draw Freeman-Tukey deviates as a heat map, with time or else the longest dimension across.

    Parameters
    ----------
    fit : HazardFit
        A result of `fit`.
    over : list, optional
        The dimensions of a margin whose deviates to show. By default, every cell.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import ipfsurv as ips
    >>> columns = dict(time="time", end="end", entered="entered", deaths="deaths", withdrawn="withdrawn")
    >>> cube = ips.from_life_table(ips.load_dataset("kidney"), **columns, by=["donor"])
    >>> ax = ips.plot_deviates(ips.fit(cube, "time + donor"))
    """
    style.expect(fit, HazardFit, "fit")
    cells = internals(fit).goodness
    data, names = cells.data, cells.data.names if over is None else as_names(over)
    check_dimensions(names, data.names, ModelError)
    axes = tuple(axis for axis, name in enumerate(data.names) if name in names)
    dims = [data.dims[axis] for axis in axes]
    if not dims or np.prod([len(dim) for dim in dims], dtype=float) > 1e6:
        raise ModelError("A heat map shows up to a million cells. Choose a margin with over=.")
    deaths, expected, exposure = (
        data.cells.margin(values, axes).reshape([len(dim) for dim in dims]) for values in (*cells.counts, data.seed)
    )
    across = max(dims, key=lambda dim: (dim.role == "time", len(dim)))
    down = [dim for dim in dims if dim is not across]
    values = np.where(exposure > 0, poisson.deviates("freeman-tukey", deaths, expected), np.nan)
    values = np.moveaxis(values, dims.index(across), -1).reshape(-1, len(across))
    size = (style.SIZE[0], min(1.9 + 0.24 * len(values), 14))
    ax = style.axes(ax, across.name, ", ".join(dim.name for dim in down), size)
    ax.grid(False)
    limit = max(3.0, float(np.nanpercentile(np.abs(values), 99)))
    colours = colormaps["RdBu_r"].with_extremes(bad="#bbbbbb")
    image = ax.imshow(values, cmap=colours, vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label="Freeman-Tukey deviate")
    style.thinned_ticks(ax, "x", across.names(), 20)
    style.thinned_ticks(ax, "y", [", ".join(labels) for labels in product(*(dim.names() for dim in down))], 50)
    if len(across) <= 16 and len(values) <= 20:
        for row, column in np.argwhere(np.isfinite(values)):
            ink = "white" if abs(values[row, column]) > 0.6 * limit else "black"
            ax.text(
                column,
                row,
                f"{round(values[row, column], 1) + 0.0:.1f}",
                ha="center",
                va="center",
                fontsize=7.5,
                color=ink,
            )
    return ax


@public
def plot_schoenfeld(fit: CoxFit, name: str | None = None, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Draw scaled Schoenfeld residuals over time, with a spline through them.

    Parameters
    ----------
    fit : CoxFit
        A result of `cox`.
    name : str, optional
        The coefficient. By default, the first.
    level : float, default 0.95
        The coverage of intervals.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import ipfsurv as ips
    >>> records = ips.load_dataset("leukemia")
    >>> ax = ips.plot_schoenfeld(ips.cox(records, "placebo", time="weeks", event="relapse"))
    """
    style.expect(fit, CoxFit, "cox")
    residuals = fit.residuals("scaled-schoenfeld").sort_index()
    name = name or next(iter(residuals.columns), None)
    if name not in residuals.columns:
        raise ModelError(unknown("coefficient", name, residuals.columns))
    times, values = residuals.index.to_numpy(), residuals[name].to_numpy()
    if not np.isfinite(values).all():
        raise ModelError(f"{name!r} has no finite estimate, so it has no scaled residuals.")
    ax = style.axes(ax, str(residuals.index.name), f"Coefficient of {name}")
    some = slice(None, None, -(-len(times) // _MOST_POINTS))
    ax.plot(
        times[some],
        values[some],
        "o",
        markersize=3,
        color=style.GREY,
        alpha=0.45,
        markeredgewidth=0,
        rasterized=len(times) > 500,
    )
    ax.axhline(
        fit.coefficients().loc[name, "estimate"], color=style.COLOURS[1], linestyle="--", label="constant, as fitted"
    )
    if len(distinct := np.unique(times)) > 1 and len(times) > 4:
        basis, grid = natural_spline(distinct, None, min(3, len(distinct) - 1)), np.linspace(times[0], times[-1], 100)
        x, new = (np.vstack([np.ones(len(t)), basis(t)]).T for t in (times, grid))
        inverse = np.linalg.pinv(x.T @ x)
        weights = inverse @ (x.T @ values)
        spread = ((values - x @ weights) ** 2).sum() / max(len(values) - x.shape[1], 1)
        curve, reach = (
            new @ weights,
            critical_value(level) * np.sqrt(spread * np.einsum("ij,ij->i", new @ inverse, new)),
        )
        ax.plot(grid, curve, color=style.COLOURS[0], label=f"trend, with {100 * level:.4g}% band")
        ax.fill_between(grid, curve - reach, curve + reach, color=style.COLOURS[0], alpha=0.16, linewidth=0)
    ax.legend(frameon=False, fontsize=9, loc="lower left", bbox_to_anchor=(0, 1), ncols=2, borderaxespad=0)
    return ax
