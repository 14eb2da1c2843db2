"""One group of respondents is raked to its margins, within any bounds and any cap on their weights."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ipfsurv.errors import DataError, plural
from ipfsurv.io import columns
from ipfsurv.raking.result import Verdict
from ipfsurv.raking.survey.kinds import Kind
from ipfsurv.raking.survey.respondents import Respondents, Sample
from ipfsurv.raking.survey.targets import Targets
from ipfsurv.raking.survey.totals import on_one_scale
from ipfsurv.solvers.arrays import Floats, Ints, Mask
from ipfsurv.solvers.calibration import Calibration, calibrate
from ipfsurv.wording import named, option

NO_BOUNDS = (0.0, np.inf)


@dataclass(frozen=True)
class Settings:
    """These are the options of `rake_weights` that hold for each group."""

    bounds: tuple[float, float]
    cap: float | None
    kind: Kind | None
    total: float | None
    rescale: bool
    tolerance: float
    max_iterations: int


@dataclass(frozen=True, eq=False)
class Weighting:
    """This is what raking made of one group."""

    ratios: Floats
    """This is the new / old weight of each of its rows."""
    margins: pd.DataFrame
    status: Verdict
    iterations: int
    trouble: str
    """Unless the status is "converged", this explains it."""
    notes: list[str]
    source_of_total: str
    at_cap: int


def weighting(sample: Sample, rows: Ints, given: Sequence[Targets], settings: Settings) -> Weighting:
    """Rake the rows at some positions in the sample."""
    # Under a cap, the most that a weight may be multiplied by depends on the weight.
    respondents = Respondents.of(sample, rows, given, by_weight=settings.cap is not None)
    scaled = on_one_scale(given, respondents, settings.kind, settings.total, settings.rescale)
    margins, total = scaled.margins, float(scaled.margins[0].values.sum())

    is_open = _open_cells(respondents, margins, settings.bounds[0], some_left_out=bool(sample.notes))
    _check_mean_ratio(respondents.cell_weights[is_open].sum(), total, settings)
    most = _ratios_at_cap(respondents, total, settings)
    raked = _raked(respondents, margins, is_open, most, settings)

    ratios = raked.ratios[respondents.cell]
    table = _margins_table(respondents, margins, raked.ratios)
    at_cap = 0 if most is None else int(respondents.sizes[np.isclose(raked.ratios, most, rtol=1e-9, atol=0)].sum())

    status: Verdict = raked.status
    trouble = ""
    if status != "converged":
        trouble = _not_met(raked, table, settings)
    elif not ratios.all():
        status = "boundary"
        trouble = _zeros(sample.base.index[rows], ratios, int(respondents.sizes[~is_open].sum()))
    return Weighting(ratios, table, status, raked.iterations, trouble, scaled.notes, scaled.source, at_cap)


def _open_cells(sample: Respondents, margins: Sequence[Targets], lower: float, *, some_left_out: bool) -> Mask:
    """Mark the cells that are under no target of zero. Every other target must have one."""
    is_open = np.ones(len(sample.sizes), bool)
    for margin, places in zip(margins, sample.places, strict=True):
        if margin.values.all():
            continue

        is_closed = margin.values[places] == 0
        if lower > 0 and is_closed.any():
            raise DataError(
                f"The target for {margin.cell(places[is_closed.argmax()])} is 0, but the lower bound keeps its "
                "respondents' weights above 0. Leave those rows out, or drop that bound."
            )
        is_open &= ~is_closed

    for margin, places in zip(margins, sample.places, strict=True):
        is_empty = (margin.values > 0) & (np.bincount(places, is_open, len(margin.values)) == 0)
        if not is_empty.any():
            continue

        first = int(is_empty.argmax())
        if first in places:
            who = "each respondent there is under a target of 0"
        else:
            who = "no respondent there takes part" if some_left_out else "no respondent"
        others = f" ({plural(int(is_empty.sum()), 'level')} of {margin.name} are so)" if is_empty.sum() > 1 else ""
        raise DataError(
            f"There is a positive target for {margin.cell(first)}, but {who}{others}. Merge the level with another, in "
            "both the rows and the targets."
        )
    return is_open


def _check_mean_ratio(old: float, new: float, settings: Settings) -> None:
    """Refuse bounds that the two totals alone rule out."""
    lower, upper = settings.bounds
    if not lower * (1 - settings.tolerance) <= new / old <= upper * (1 + settings.tolerance):
        raise DataError(
            f"The bounds cannot be met. They limit new / old weight to between {lower:g} and {upper:g}, but the old "
            f"weights add up to {old:,.10g} and the targets to {new:,.10g}, a ratio of {new / old:.6g}. Multiply the "
            f"bounds by that, or pass {option('total', float(f'{old:.10g}'))} to keep the old total."
        )


def _ratios_at_cap(sample: Respondents, total: float, settings: Settings) -> Floats | None:
    """Return the new / old weight that takes the respondents of each cell to the cap, if there is one."""
    if settings.cap is None:
        return None

    heaviest = settings.cap * total / sample.sizes.sum()
    base = sample.cell_weights / sample.sizes
    if settings.bounds[0] * base.max() > heaviest:
        raise DataError(
            f"The cap allows no weight over {heaviest:,.7g}, but the lower bound keeps a base weight of "
            f"{base.max():,.7g} above that. Raise {named('cap')}, or lower the bound."
        )
    return heaviest / base


def _raked(
    sample: Respondents, margins: Sequence[Targets], is_open: Mask, at_cap: Floats | None, settings: Settings
) -> Calibration:
    """Calibrate the open cells to the positive targets. The other cells get a ratio of 0."""
    chosen = slice(None) if is_open.all() else is_open
    places, targets = [], []
    for margin, own in zip(margins, sample.places, strict=True):
        positive = margin.values > 0
        places.append(own[chosen] if positive.all() else (np.cumsum(positive) - 1)[own[chosen]])
        targets.append(margin.values[positive])

    lower, upper = settings.bounds
    bounds = (lower, upper if at_cap is None else np.minimum(upper, at_cap[chosen]))
    raked = calibrate(sample.cell_weights[chosen], places, targets, bounds, settings.tolerance, settings.max_iterations)

    ratios = np.zeros(len(is_open))
    ratios[chosen] = raked.ratios
    return Calibration(ratios, raked.status, raked.iterations)


def _margins_table(sample: Respondents, margins: Sequence[Targets], ratios: Floats) -> pd.DataFrame:
    """Set each target beside its respondents, and their weight before and after."""
    after = sample.cell_weights * ratios
    parts = []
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


def _not_met(raked: Calibration, table: pd.DataFrame, settings: Settings) -> str:
    """Say why the margins were not met, which is missed most, and what to do."""
    table = table[table["target"] > 0].reset_index()
    worst = table.loc[(table["after"] / table["target"] - 1).abs().idxmax()]
    miss = f"{worst['margin']}={worst['level']} has {worst['after']:,.7g} for a target of {worst['target']:,.7g}"
    if raked.status == "iteration limit":
        steps = plural(raked.iterations, "iteration")
        return (
            f"The margins were not met after {steps}: {miss}. Raise {named('max_iterations')} or {named('tolerance')}."
        )

    limits, remedies, needs = [], [], []
    if settings.bounds != NO_BOUNDS:
        limits.append("within the bounds")
        remedies.append("widen the bounds")
        ratios = table["target"] / table["before"]
        if ratios.min() < settings.bounds[0] or ratios.max() > settings.bounds[1]:
            needs.append(f"ratios from {ratios.min():.4g} to {ratios.max():.4g}")

    if settings.cap is not None:
        limits.append("under the cap")
        remedies.append("raise the cap")
        mean = table["target"].sum() / table["respondents"].sum()
        heaviest = (table["target"] / table["respondents"]).max() / mean
        if heaviest > settings.cap:
            needs.append(f"a cap of at least {heaviest:.4g}")

    reason = "no weights can meet them with the combinations of levels that the sample has"
    if limits:
        reason = f"no weights {' and '.join(limits)} can meet them"
    if needs:
        reason += f" (single targets need {', and '.join(needs)})"
    first = table[table["margin"] == table["margin"].iloc[0]]
    if not np.isclose(first["after"].sum(), first["target"].sum(), rtol=1e-3):
        miss += f"; and they add up to {first['after'].sum():,.7g}, not {first['target'].sum():,.7g}"

    advice = ", ".join([*remedies, "merge levels"]).capitalize()
    return (
        f"The margins were not met, because {reason}. The weights are a compromise, whose worst miss is that {miss}. "
        f"{advice}, or drop a margin."
    )


def _zeros(index: pd.Index, ratios: Floats, asked: int) -> str:
    """Name the respondents whose weight is 0. Of those, `asked` are under a target of 0."""
    count = int(np.count_nonzero(ratios == 0))
    text = f"The margins can be met only with a weight of 0 for {plural(count, 'respondent')}"
    text += f": {columns.name_rows(index, ratios == 0)}."
    if asked:
        text += f" Targets of 0 account for {'them all' if asked == count else f'{asked:,}'}."
    return text
