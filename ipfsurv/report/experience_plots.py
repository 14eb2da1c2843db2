"""Deaths against those that a table expects: as ratios, and as residuals by age."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ipfsurv.actuarial.graduation import GraduationTests, graduation_tests
from ipfsurv.actuarial.smoothed import Smoothed
from ipfsurv.arguments import public
from ipfsurv.cube.amounts import has_amounts
from ipfsurv.cube.dimension import Dimension
from ipfsurv.errors import ModelError, check_dimensions, listing
from ipfsurv.hazard.result import HazardFit
from ipfsurv.report import keys, levels, style
from ipfsurv.report.intervals_plot import Estimates, draw_rates, draw_ratios
from ipfsurv.results.protocols import internals
from ipfsurv.solvers.arrays import Floats

_MOST_GROUPS = 4
"""Of graduation tests, to stand side by side in each band."""
_MOST_SHADES = 200
_MOST_POINTS = 3000
"""More are drawn as a bitmap, to keep the file small."""


@public
def plot_actual_to_expected(
    result: xr.Dataset | GraduationTests | Smoothed | HazardFit, *, ax: Axes | None = None
) -> Axes:
    """Draw ratios of actual to expected deaths with their intervals, by amounts and by lives if there are both.

    Age, or else the longest dimension, goes across. Many groups become a heat map.

    Parameters
    ----------
    result : xarray.Dataset, GraduationTests, Smoothed or HazardFit
        A result of `smr`; or of `graduation_tests`, `smooth` or `fit`, which is shown by bands of age. A result of
        `rates` is drawn in the same way, as rates.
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
    >>> ax = ips.plot_actual_to_expected(ips.smr(cube, ips.rates(cube, by=["age"])["rate"], by=["valve"]))
    """
    style.expect(result, xr.Dataset | GraduationTests | Smoothed | HazardFit, "smr, rates, graduation_tests or smooth")
    if isinstance(result, Smoothed | HazardFit):
        result = graduation_tests(result)
    data = _by_bands(result) if isinstance(result, GraduationTests) else result
    if all(name in data for name in ("ratio", "lower", "upper")):
        return draw_ratios(Estimates.of(data, "ratio"), ax)
    if all(name in data for name in ("rate", "lower", "upper")):
        per = data["rate"].attrs.get("per", 1)
        label = ("Standardised rate" if "crude" in data else "Rate") + (f" per {per:,.10g}" if per != 1 else "")
        return draw_rates(Estimates.of(data, "rate"), label, ax)
    raise ModelError(
        f"This plot needs a ratio or a rate with its limits, but the Dataset has {listing(list(data))}. Give it the "
        "result of smr or rates."
    )


def _by_bands(tests: GraduationTests) -> xr.Dataset:
    """By group if there are a few, and otherwise pooled. The bands keep their order, which is not the alphabet's."""
    table, pooled = tests.bands, {}
    if tests.groups is not None and tests.group_bands is not None:
        if len(tests.groups) <= _MOST_GROUPS:
            table = tests.group_bands
        else:
            pooled = dict.fromkeys(tests.groups.index.names, "all")
    in_order = {name: table.index.unique(name) for name in table.index.names}
    return xr.Dataset.from_dataframe(table).reindex(in_order).assign_coords(pooled)


@public
def plot_residuals(result: Smoothed | HazardFit, *, time: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw the deviance residual of each cell by age or time. If the table is true, about 95% lie within ±2.

    Ages that a smoothing set apart keep their own rates, and so have no residual.

    Parameters
    ----------
    result : Smoothed or HazardFit
        A result of `smooth`, or of `fit` to a table.
    time : str, optional
        The dimension to go across. By default, the first that was smoothed, or that of age or time.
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
    >>> ax = ips.plot_residuals(ips.smooth(cube, penalty=100))
    """
    style.expect(result, Smoothed | HazardFit, "smooth or fit")
    dims, values, by_amounts = _residuals(result)
    along = _across(dims, time or (result.over[0] if isinstance(result, Smoothed) else None))
    groups = [dim for dim in dims if dim is not along]
    values = np.moveaxis(values, dims.index(along), -1).reshape(-1, len(along))
    if not (known := np.isfinite(values)).any():
        raise ModelError("No cell has a residual, since no group could be fitted.")
    shown = np.flatnonzero(known.any(axis=1))
    ax = style.axes(ax, along.name, "Deviance residual" + (", by amounts" if by_amounts else ""))
    is_uneven = levels.is_uneven(along)
    lines = _points(ax, np.arange(len(along)) if is_uneven else levels.places_of(along), values[shown])
    ax.axhline(0, color=style.GREY, linewidth=0.9, zorder=1)
    for limit in (-2, 2):
        ax.axhline(limit, color=style.GREY, linewidth=0.8, linestyle="--", zorder=1)
    reach = max(3, 1.08 * np.abs(values[known]).max())
    ax.set_ylim(-reach, reach)
    if is_uneven:
        style.thinned_ticks(ax, "x", levels.names_of(along), len(along))
    else:
        levels.set_ticks(ax, "x", along)
    names = levels.group_names(groups)
    keys.key(ax, {}, lines, [names[group] for group in shown], levels.title_of(groups))
    beyond = f"{(np.abs(values[known]) > 2).sum():,} of {known.sum():,} beyond ±2, where chance gives about 1 in 20"
    keys.remark(ax, f"{levels.title_of(groups)} = {names[shown[0]]}" if groups and len(shown) == 1 else "", beyond)
    return ax


def _residuals(result: Smoothed | HazardFit) -> tuple[list[Dimension], Floats, bool]:
    """Their dimensions, their values, and whether they are by amounts."""
    if isinstance(result, Smoothed):
        smoothing = internals(result)
        fitted = smoothing.on_grid([smoothing.method.grid.fitted] * len(smoothing.fits))
        return list(smoothing.dims), np.where(fitted, result.residuals().values, np.nan), smoothing.amounts is not None
    cells = internals(result).goodness
    values = cells.data.on_grid(cells.deviates("deviance"), np.nan).values
    return list(cells.data.dims), values, has_amounts(cells.data.source)


def _across(dims: list[Dimension], name: str | None) -> Dimension:
    named = {dim.name: dim for dim in dims}
    likely = [dim.name for dim in dims if dim.role == "time"] + [usual for usual in ("age", "time") if usual in named]
    if (name := name or next(iter(likely), None)) is None:
        raise ModelError(f"Residuals are drawn by age or time. Choose among {listing(named)} with time=.")
    check_dimensions([name], named, ModelError)
    return named[name]


def _points(ax: Axes, x: Floats, values: Floats) -> list[Line2D]:
    """A set for each group; or one for all, if they are too many to tell apart."""
    count = np.isfinite(values).sum()
    marks = {"markersize": 4.5 if count < 300 else 2.5, "markeredgewidth": 0, "rasterized": count > _MOST_POINTS}
    if len(values) > _MOST_SHADES:
        return ax.plot(np.tile(x, len(values)), values.ravel(), "o", color=style.COLOURS[0], alpha=0.4, **marks)
    looks = style.line_styles(np.arange(len(values)))
    return [
        ax.plot(x, row, "^" if look.get("linestyle") == "--" else "o", color=look["color"], **marks)[0]
        for row, look in zip(values, looks, strict=True)
    ]
