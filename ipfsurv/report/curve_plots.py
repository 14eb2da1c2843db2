"""Survival curves and step hazards."""

from itertools import islice, product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ipfsurv.arguments import public
from ipfsurv.cox.result import CoxFit
from ipfsurv.cube.columns import column_names, select
from ipfsurv.cube.dimension import Dimension
from ipfsurv.errors import ModelError, silenced
from ipfsurv.formula.coding import as_frame
from ipfsurv.hazard.result import HazardFit
from ipfsurv.report import style
from ipfsurv.results.protocols import internals
from ipfsurv.results.summary import number
from ipfsurv.solvers.arrays import Floats, divide
from ipfsurv.types import At

MOST_CURVES = 200
"""More cannot be told apart, even by shade."""
_MOST_STEPS = 400
"""Of one curve: about one for every other pixel."""


def _typical(fit: HazardFit | CoxFit) -> tuple[pd.DataFrame, str]:
    """Covariates for a telling set of curves, and a remark on those held fixed."""
    coding, time = internals(fit).coding, internals(fit).curves.time_name
    names = [*coding.formula.columns, *(internals(fit).data.strata_names if isinstance(fit, CoxFit) else [])]
    if isinstance(fit, HazardFit) and internals(fit).curves.standard is not None:
        names = list(coding.dims)
    names = [n for n in dict.fromkeys(names) if n != time and (n not in coding.dims or coding.dims[n].role != "cause")]
    levels = {name: list(coding.dims[name].labels[coding.used[name]]) for name in names if name in coding.dims}
    samples = {name: np.sort(np.asarray(internals(fit).identity.sample[name])) for name in names if name not in levels}
    for place, (name, values) in enumerate(samples.items()):
        shares = [0.1, 0.5, 0.9] if place == 0 and not levels else [0.5]
        levels[name] = list(np.unique(values[(np.array(shares) * len(values)).astype(int)]))
    most = style.MOST_NAMED if samples or isinstance(fit, CoxFit) else MOST_CURVES
    for name in reversed(list(levels)[1:]):
        if np.prod([len(values) for values in levels.values()], dtype=float) > most:
            levels[name] = levels[name][:1]
    table = pd.DataFrame(list(islice(product(*levels.values()), MOST_CURVES)), columns=list(levels))
    fixed = [f"{name} {_label(values[0])}" for name, values in levels.items() if len(values) == 1]
    return table, f"at {', '.join(fixed)}" if fixed else ""


def _label(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) and abs(value) < 1e4 else number(value)


def _chosen(fit: HazardFit | CoxFit, at: Any) -> tuple[pd.DataFrame, str]:
    return _typical(fit) if at is None else (select(as_frame(at), column_names(as_frame(at))), "")


def _names(at: pd.DataFrame, dims: list[Any]) -> tuple[list[str], str]:
    """A name for each curve, from the columns that vary and any further dimension; and a title for the names."""
    varying = [name for name in at if at[name].nunique() > 1]
    rows = [[_label(value) for value in row] for row in at[varying].astype(object).to_numpy()]
    names = [", ".join([*row, *map(str, rest)]) for row in rows for rest in product(*(dim.labels for dim in dims))]
    return names, ", ".join([*map(str, varying), *(dim.name for dim in dims)])


def _last_time(fit: HazardFit | CoxFit) -> float:
    """Where a plot ends. An open interval is shown for a quarter of the time before it, or a mean lifetime."""
    if isinstance(fit, CoxFit):
        return float(internals(fit).data.follow_up_ends.max())
    span = internals(fit).curves.intervals
    if np.isfinite(span.ends[-1]):
        return float(span.ends[-1])
    return float(
        span.starts[-1] + ((span.starts[-1] - span.starts[0]) / 4 or fit.ledger["time"].iloc[1] / max(fit.deaths, 1))
    )


def _curves(
    fit: HazardFit | CoxFit, times: Floats, at: pd.DataFrame, name: str, level: float | None
) -> tuple[Any, list[str], str]:
    """Curves × times for the estimate and any band, with the curves' names."""
    with silenced():  # a stratum's curve ends where its follow-up does
        given = at if len(at.columns) else pd.DataFrame({"any": [0]})
        if level is None:
            arrays = [fit.survival(times, at=given)]
        else:
            found = fit.curves(times, at=given, level=level)
            arrays = [found[name + end] for end in ("", "_lower", "_upper")]
    names, title = _names(at, [Dimension.of(arrays[0], str(dim)) for dim in arrays[0].dims[1:-1]])
    return [array.values.reshape(-1, len(times)) for array in arrays], names, title


def _empirical(fit: HazardFit, at: pd.DataFrame) -> Floats | None:
    """Survival to each interval's end: actuarial if the cube has the counts, else by crude rates."""
    data = internals(fit).cell_data
    if data is None or not set(at.columns) <= set(data.names) or np.prod(data.cells.shape, dtype=float) > 1e7:
        return None
    time, cause = internals(fit).curves.time, internals(fit).curves.cause
    arrays = [data.on_grid(data.deaths, 0), data.on_grid(data.exposure, 0) / (1 if cause is None else len(cause))]
    counts = getattr(data.source, "data_vars", {})
    actuarial = "entered" in counts and "withdrawn" in counts
    if actuarial:
        arrays[1] = (counts["entered"] - counts["withdrawn"] / 2).sortby(time.name)
    places = tuple([internals(fit).coding.dims[name].position(label) for label in at[name]] for name in at)
    deaths, base = (
        np.atleast_2d(a.sum([d for d in a.dims if d not in (*at, time.name)]).transpose(*at, time.name).values[places])
        for a in arrays
    )
    span, rate = internals(fit).curves.intervals, divide(deaths, base, np.nan)
    if actuarial or span.risk_sets:
        return np.cumprod(np.maximum(1 - rate, 0), axis=1)
    return np.exp(-np.cumsum(rate * np.where(np.isinf(span.widths), np.nan, span.widths), axis=1))


def _draw(ax: Axes, times: Floats, curves: Any, styles: list[dict[str, Any]], steps: bool) -> list[Any]:
    lines = []
    for row, look in enumerate(styles):
        lines += ax.plot(times, curves[0][row], drawstyle="steps-post" if steps else "default", **look)
        if len(curves) > 1 and len(styles) <= style.MOST_NAMED:
            shade = {"color": look["color"], "alpha": 0.16 if len(styles) < 5 else 0.09, "linewidth": 0}
            ax.fill_between(times, curves[1][row], curves[2][row], step="post" if steps else None, **shade)
    return lines


@public
def plot_survival(
    fit: HazardFit | CoxFit,
    *,
    at: At | None = None,
    log: bool = False,
    empirical: bool = True,
    level: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw fitted survival, over the life-table estimates.

    Parameters
    ----------
    fit : HazardFit or CoxFit
        A result of `fit` or `cox`.
    at : dict or frame, optional
        Covariates, with one row for each curve. By default each group, with continuous covariates at typical values,
        which the title gives.
    log : bool, default False
        Use a logarithmic scale.
    empirical : bool, default True
        Show the life-table estimates as points, where the fit has cells.
    level : float, optional
        The coverage of bands. By default there are none.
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
    >>> ax = ips.plot_survival(fit, level=0.95)
    """
    style.expect(fit, HazardFit | CoxFit, "fit or cox")
    (at, remark), source = _chosen(fit, at), internals(fit).curves
    name, changes = source.time_name, source.change_times
    steps = source.jumps
    first = min(0.0, changes[0]) if steps else changes[0]
    kept = changes[:: -(-len(changes) // _MOST_STEPS)]
    times = np.union1d(np.linspace(first, _last_time(fit), 2 if steps else 150), kept)
    curves, names, title = _curves(fit, times, at, "survival", level)
    order = np.nanmin(curves[0], axis=1, initial=1)
    ax, styles = style.axes(ax, name, "Survival"), style.line_styles(order)
    lines = _draw(ax, times, curves, styles, steps)
    points = _empirical(fit, at) if empirical and isinstance(fit, HazardFit) else None
    if points is not None and isinstance(fit, HazardFit):
        for row, look in zip(points, styles, strict=True):
            size = 4 if points.size < 200 else 1.5
            ax.plot(
                internals(fit).curves.intervals.ends,
                row,
                "o",
                markersize=size,
                color=look["color"],
                markerfacecolor="white",
            )
        remark = "Lines: fitted. Points: life-table estimates" + (f"; {remark}" if remark else "")
    if log:
        style.log_scale(ax, "y")
    else:
        ax.set_ylim(0, 1.02)
    ax.set_xlim(left=first)
    ax.set_title(style.text(remark, 90), loc="left", fontsize=9, color=style.GREY)
    style.legend(ax, lines, names, title, order)
    return ax


@public
def plot_hazard(
    fit: HazardFit, *, at: At | None = None, log: bool = True, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Draw the fitted hazard as steps, with bands.

    Parameters
    ----------
    fit : HazardFit
        A result of `fit`.
    at : dict or frame, optional
        Covariates, with one row for each curve. By default each group, with continuous covariates at typical values,
        which the title gives.
    log : bool, default True
        Use a logarithmic scale.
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
    >>> ax = ips.plot_hazard(fit)
    """
    style.expect(fit, HazardFit, "fit")
    span, (at, remark) = internals(fit).curves.intervals, _chosen(fit, at)
    if span.risk_sets:
        raise ModelError("With one interval per death there is no hazard between deaths. Use plot_survival.")
    edges = np.append(span.starts, _last_time(fit))
    curves, names, title = _curves(fit, (edges[:-1] + edges[1:]) / 2, at, "hazard", level)
    order = np.nansum(curves[0], axis=1)
    log = log and bool((curves[0] > 0).any())
    curves = [np.pad(np.where(log & (values == 0), np.nan, values), ((0, 0), (0, 1)), mode="edge") for values in curves]
    ax = style.axes(
        ax, span.name, f"Hazard, with {100 * level:.4g}% bands" if len(order) <= style.MOST_NAMED else "Hazard"
    )
    lines = _draw(ax, edges, curves, style.line_styles(order), steps=True)
    if log:
        style.log_scale(ax, "y")
    ax.set_title(style.text(remark, 90), loc="left", fontsize=9, color=style.GREY)
    style.legend(ax, lines, names, title, order)
    return ax
