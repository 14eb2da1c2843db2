"""`rake_weights`: a weight for each respondent, such that a sample has given margins."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ipfsurv.arguments import public
from ipfsurv.errors import ConvergenceWarning, DataError, EstimateWarning, check_choice, plural, warn
from ipfsurv.io import columns
from ipfsurv.raking.respondents import Respondents, read_respondents
from ipfsurv.raking.weight_targets import Margins, Targets, read_targets
from ipfsurv.raking.weight_totals import on_one_scale
from ipfsurv.raking.weighted import Weighted
from ipfsurv.results.convergence import check_iteration_options
from ipfsurv.solvers.arrays import Floats, Mask
from ipfsurv.solvers.calibration import MAX_ITERATIONS, Bounds, Calibration, calibrate
from ipfsurv.solvers.loglinear.ipf import TOLERANCE
from ipfsurv.types import Frame, Missing
from ipfsurv.wording import named, option


@public
def rake_weights(
    rows: Frame,
    margins: Margins,
    *,
    weights: str | ArrayLike | None = None,
    bounds: tuple[float | None, float | None] | None = None,
    total: float | None = None,
    rescale: bool = False,
    missing: Missing = "raise",
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
) -> Weighted:
    """Weight each respondent so that the sample has the margins of a population.

    A new weight is the old one times a multiplier for each margin, with their product cut off at the bounds.

    Parameters
    ----------
    rows : DataFrame
        One for each respondent, in pandas, Polars or Arrow.
    margins : dict or list
        By column, or by a tuple of columns for a joint margin, the targets of its levels: a dict, a Series, a
        DataArray, or a frame of labels and then numbers. Those that name their own columns can come in a list.
        Targets are counts, shares or percentages.
    weights : str or array, optional
        The base weights, or their column. By default 1 each.
    bounds : tuple, optional
        The least and the greatest new / old weight. Either may be None.
    total : float, optional
        What the weights add up to. By default the total of the counts; with only shares, that of the base weights.
    rescale : bool, default False
        Adjust each margin to agree with those before it. Otherwise any that disagree beyond rounding are refused.
    missing : {"raise", "drop"}, default "raise"
        Refuse a row that lacks a value, or give it a weight of NaN.
    tolerance : float, optional
        The relative miss allowed in any target.
    max_iterations : int, optional
        The most steps of Newton's method.

    Returns
    -------
    Weighted
        The `weights`, Kish's `design_effect`, the `margins` before and after, and a `status`.

    References
    ----------
    Deville and Särndal (1992), Journal of the American Statistical Association 87, 376-382.

    Examples
    --------
    >>> import ipfsurv as ips
    >>> import pandas as pd
    >>> rows = pd.DataFrame({"sex": ["F", "F", "F", "M"]})
    >>> weighted = ips.rake_weights(rows, {"sex": {"F": 510, "M": 490}})
    >>> weighted.weights.round(6).tolist(), round(weighted.design_effect, 2)
    ([170.0, 170.0, 170.0, 490.0], 1.31)
    """
    check_iteration_options(tolerance, max_iterations)
    check_choice("missing", missing, ["raise", "drop"])
    if total is not None and not 0 < total < np.inf:
        raise DataError(f"{named('total')} must be a positive number, but is {total}.")
    limits, given = _limits(bounds), read_targets(margins, columns.column_names(rows))
    sample = read_respondents(rows, given, weights, missing)
    base = sample.base.to_numpy()
    scaled = on_one_scale(given, base[sample.taking_part], total, rescale)
    open_cells = _open_cells(sample, scaled.margins, limits)
    raked = _raked(sample, scaled.margins, open_cells, limits, tolerance, max_iterations)

    ratios = np.full(len(base), np.nan)
    ratios[sample.taking_part] = raked.ratios[sample.cell]
    table = _margins_table(sample, scaled.margins, raked.ratios)
    failure = [] if raked.status == "converged" else [_not_met(raked, table, limits)]
    zeros = [] if failure or raked.ratios.all() else [_zeros(sample, ratios, open_cells)]
    for note in sample.notes:
        warn(note)
    for note in zeros + failure:
        warn(note, ConvergenceWarning if failure else EstimateWarning)
    return Weighted(
        weights=pd.Series(np.where(sample.taking_part, base * ratios, base), sample.base.index, name="weight"),
        ratios=pd.Series(ratios, sample.base.index, name="ratio"),
        margins=table,
        status="boundary" if zeros else raked.status,
        iterations=raked.iterations,
        bounds=limits,
        notes=[*failure, *zeros, *sample.notes, *scaled.notes],
        _source_of_total=scaled.source,
    )


def _limits(bounds: Sequence[float | None] | None) -> Bounds:
    if bounds is None:
        return 0.0, np.inf
    if len(bounds) == 2:
        lower, upper = 0.0 if bounds[0] is None else bounds[0], np.inf if bounds[1] is None else bounds[1]
        if max(lower, 0) < upper:
            return max(float(lower), 0.0), float(upper)
    raise DataError(
        f"{named('bounds')} must be the least and then the greatest new / old weight, such as (0.3, 3), not {bounds}."
    )


def _open_cells(sample: Respondents, margins: Sequence[Targets], bounds: Bounds) -> Mask:
    """Those under no target of zero. Every other target must have one."""
    open_cells = np.ones(len(sample.sizes), bool)
    for margin, places in zip(margins, sample.places, strict=True):
        if not margin.values.all() and (closed := margin.values[places] == 0).any():
            if bounds[0] > 0:
                raise DataError(
                    f"The target for {margin.cell(places[closed.argmax()])} is 0, but the lower bound keeps its "
                    "respondents' weights above 0. Leave those rows out, or drop that bound."
                )
            open_cells &= ~closed
    for margin, places in zip(margins, sample.places, strict=True):
        if (empty := (margin.values > 0) & (np.bincount(places, open_cells, len(margin.values)) == 0)).any():
            first = int(empty.argmax())
            who = "each respondent there is under a target of 0" if first in places else "no respondent"
            who += " there takes part" if first not in places and sample.notes else ""
            others = f" ({plural(int(empty.sum()), 'level')} of {margin.name} are so)" if empty.sum() > 1 else ""
            raise DataError(
                f"There is a positive target for {margin.cell(first)}, but {who}{others}. Merge the level with "
                "another, in both the rows and the targets."
            )
    return open_cells


def _raked(
    sample: Respondents, margins: Sequence[Targets], open_cells: Mask, bounds: Bounds, tolerance: float, most: int
) -> Calibration:
    """With a ratio of 0 in the cells that are not open."""
    base, places, targets = sample.cell_weights[open_cells], [], []
    for margin, own in zip(margins, sample.places, strict=True):
        positive = margin.values > 0
        places.append(own if positive.all() else (np.cumsum(positive) - 1)[own])
        targets.append(margin.values[positive])
    _check_mean_ratio(base.sum(), targets[0].sum(), bounds, tolerance)
    if open_cells.all():
        return calibrate(base, places, targets, bounds, tolerance, most)
    raked = calibrate(base, [own[open_cells] for own in places], targets, bounds, tolerance, most)
    ratios = np.zeros(len(open_cells))
    ratios[open_cells] = raked.ratios
    return Calibration(ratios, raked.status, raked.iterations)


def _check_mean_ratio(old: float, new: float, bounds: Bounds, tolerance: float) -> None:
    if not bounds[0] * (1 - tolerance) <= new / old <= bounds[1] * (1 + tolerance):
        raise DataError(
            f"The bounds cannot be met. They limit new / old weight to between {bounds[0]:g} and {bounds[1]:g}, but "
            f"the old weights add up to {old:,.10g} and the targets to {new:,.10g}, a ratio of {new / old:.6g}. "
            f"Multiply the bounds by that, or pass {option('total', float(f'{old:.10g}'))} to keep the old total."
        )


def _margins_table(sample: Respondents, margins: Sequence[Targets], ratios: Floats) -> pd.DataFrame:
    parts, after = [], sample.cell_weights * ratios
    for margin, places in zip(margins, sample.places, strict=True):
        size = len(margin.values)
        labels = [", ".join(map(str, level)) for level in margin.levels.itertuples(index=False, name=None)]
        sums = {
            "respondents": np.bincount(places, sample.sizes, size).astype(int),
            "before": np.bincount(places, sample.cell_weights, size),
            "target": margin.values,
            "after": np.bincount(places, after, size),
        }
        parts.append(pd.DataFrame({"margin": margin.name, "level": labels, **sums}))
    return pd.concat(parts).set_index(["margin", "level"])


def _not_met(raked: Calibration, table: pd.DataFrame, bounds: Bounds) -> str:
    table = table[table["target"] > 0].reset_index()
    worst = table.loc[(table["after"] / table["target"] - 1).abs().idxmax()]
    miss = f"{worst['margin']}={worst['level']} has {worst['after']:,.7g} for a target of {worst['target']:,.7g}"
    if raked.status == "iteration limit":
        steps = plural(raked.iterations, "iteration")
        return (
            f"The margins were not met after {steps}: {miss}. Raise {named('max_iterations')} or {named('tolerance')}."
        )
    if bounds == (0, np.inf):
        reason, advice = "no weights can meet them with the combinations of levels that the sample has", "Merge"
    else:
        reason, advice = "no weights within the bounds can meet them", "Widen the bounds, merge"
        needed = table["target"] / table["before"]
        if needed.min() < bounds[0] or needed.max() > bounds[1]:
            reason += f" (single targets need ratios from {needed.min():.4g} to {needed.max():.4g})"
    return (
        f"The margins were not met, because {reason}. The weights are a compromise, whose worst miss is that {miss}. "
        f"{advice} levels, or drop a margin."
    )


def _zeros(sample: Respondents, ratios: Floats, open_cells: Mask) -> str:
    count, asked = np.count_nonzero(ratios == 0), int(sample.sizes[~open_cells].sum())
    rows = columns.name_rows(sample.base.index, ratios == 0)
    why = f" Targets of 0 account for {'them all' if asked == count else f'{asked:,}'}." if asked else ""
    return f"The margins can be met only with a weight of 0 for {plural(int(count), 'respondent')}: {rows}.{why}"
