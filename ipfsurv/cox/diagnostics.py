"""Tests and residuals of a Cox model."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ipfsurv.cox.model import CoxModel
from ipfsurv.errors import EstimateWarning, ModelError, check_choice, listing, warn
from ipfsurv.formula.parsing import term_text
from ipfsurv.results.residuals import record_residuals
from ipfsurv.results.summary import Result, Summary, number, probability
from ipfsurv.solvers.arrays import Floats, Ints
from ipfsurv.solvers.cox.concordance import concordant_pairs, pairs_by_row
from ipfsurv.solvers.cox.partial import PartialLikelihood
from ipfsurv.solvers.cox.risk_sets import RiskSets
from ipfsurv.solvers.distributions import chi_square_tail
from ipfsurv.solvers.regression.estimate import DEGENERATE
from ipfsurv.solvers.regression.information import Information

RESIDUALS = ("martingale", "deviance", "cox-snell", "score", "dfbeta", "schoenfeld", "scaled-schoenfeld")
TIME_TRANSFORMS = ("km", "rank", "identity", "log")


def _quadratic(vector: Floats, matrix: Floats) -> float:
    return float(vector @ Information.plain(matrix, 1e-11 * matrix.diagonal()).apply_inverse(vector))


def _chi_square_table(rows: dict[str, tuple[float, int]], name: str) -> pd.DataFrame:
    values = [(statistic, df, chi_square_tail(statistic, df)) for statistic, df in rows.values()]
    return pd.DataFrame(values, pd.Index(list(rows), name=name), ["statistic", "df", "p_value"])


def _clusters_suffice(scores: Floats, information: Floats) -> bool:
    """Whether the clusters' scores, clusters × parameters, vary in every direction."""
    if len(scores) <= len(information):
        return False
    whitened = np.linalg.solve(np.linalg.cholesky(information), scores.T)
    return bool(np.linalg.eigvalsh(whitened @ whitened.T).min(initial=1) > DEGENERATE)


def global_tests(model: CoxModel) -> pd.DataFrame:
    """That every coefficient is zero. With clusters, the Wald and score tests are robust."""
    found, free = model.maximum.regression, ~model.dependent
    zero, square = np.zeros(len(free)), np.ix_(free, free)
    spread = model.likelihood.derivatives(zero)[3] if model.settings.risk == "linear" else model.null.information.schur
    has_wald = model.maximum.status not in ("infinite", "boundary") and not model.maximum.drifted.any()
    has_score, spread = True, spread[square]
    if model.robust:
        scores = model.scores_by_cluster(zero)[:, free]
        has_score, spread = _clusters_suffice(scores, spread), scores.T @ scores
        if has_wald and not _clusters_suffice(model.cluster_scores[:, free], model.maximum.information.schur[square]):
            has_wald = False
    covariance = model.estimate.covariance(np.eye(len(free))[free])
    statistics = {
        "likelihood ratio": 2 * (found.run.last.value - model.null.value),
        "Wald": _quadratic(model.beta[free], covariance) if has_wald else np.nan,
        "score": _quadratic(model.null.score[free], spread) if has_score else np.nan,
    }
    return _chi_square_table({name: (value, int(free.sum())) for name, value in statistics.items()}, "test")


def too_few_clusters(model: CoxModel, tests: pd.DataFrame) -> list[str]:
    """The note for robust tests that are NaN."""
    lacking = tests["statistic"].isna()
    if not model.robust or not (lacking["score"] or (lacking["Wald"] and model.converged)):
        return []
    return [
        f"The {len(model.cluster_scores):,} clusters do not vary enough to test {model.n_parameters:,} coefficients "
        "together, so a robust test is NaN. Use smaller clusters, or a smaller model."
    ]


def residuals(model: CoxModel, kind: str) -> pd.Series | pd.DataFrame:
    check_choice("residual", kind, RESIDUALS)
    data, likelihood, sets = model.data, model.likelihood, model.data.sets
    weights = None if data.rows.weights is None else sets.weights[data.firsts][data.openings]
    if kind in ("martingale", "deviance", "cox-snell"):
        expected = data.by_record(likelihood.expected(model.beta)[data.firsts])
        return record_residuals(kind, data.records.died, expected, weights, data.index)
    names, plain = model.contrasts.names, model.plain_estimate
    to_change = plain.covariance(np.eye(len(names))) @ model.contrasts.matrix.T
    if kind in ("score", "dfbeta"):
        scores = data.by_record(likelihood.scores(model.beta)[data.firsts])
        scores = scores @ (model.to_user if kind == "score" else to_change)
        if weights is not None and data.records.weights is not None:
            # A score is for one person, and dfbeta for the whole row.
            scores *= (1 if kind == "score" else data.records.weights[:, None]) / weights[:, None]
        if kind == "dfbeta":
            scores[:, ~np.isfinite(model.values(model.contrasts))] = np.nan
        return pd.DataFrame(scores, data.index, names, copy=False)
    by_record = [] if isinstance(data.copies, slice) else [data.copies[sets.dead]]
    order = np.lexsort([*by_record, sets.death_time])
    values = likelihood.schoenfeld(model.beta).take(order, axis=0)
    if kind == "schoenfeld":
        values = values @ model.to_user
    else:
        values = sets.deaths.sum() * values @ to_change + model.values(model.contrasts)
    return pd.DataFrame(values, pd.Index(sets.times[sets.death_time[order]], name=data.time), names, copy=False)


def _transformed_times(model: CoxModel, transform: str) -> Floats:
    check_choice("transform", transform, TIME_TRANSFORMS)
    times, rows = model.data.sets.times, model.data.records
    if transform == "log" and times.min() <= 0:
        raise ModelError("transform='log' needs death times above zero. Use 'km' or 'rank'.")
    if transform in ("identity", "log"):
        return times if transform == "identity" else np.log(times)
    people = np.ones(len(rows.exit)) if model.data.people is None else model.data.people[model.data.openings]
    if transform == "rank":
        order = np.argsort(rows.exit)
        exits, gone = rows.exit[order], np.append(0, np.cumsum(people[order]))
        return (gone[np.searchsorted(exits, times)] + gone[np.searchsorted(exits, times, side="right")] + 1) / 2
    pooled = RiskSets.of(rows.risk_entry(), rows.exit, rows.died, people, None)
    return 1 - np.append(1, np.cumprod(1 - pooled.deaths / pooled.at_risk))[np.searchsorted(pooled.times, times)]


def proportional_hazards_test(model: CoxModel, transform: str) -> pd.DataFrame:
    """Grambsch and Therneau's score test for adding each term times a function of time."""
    _require_plain_maximum(model, "The test of proportional hazards")
    sets, likelihood, beta = model.data.sets, model.likelihood, model.beta
    g = _transformed_times(model, transform)
    g = g - np.average(g, weights=sets.deaths)
    g = g / (np.abs(g).max() or 1)
    free, kept = ~model.dependent, ~model.contrasts.resting_on(model.dependent)
    score, matrices = likelihood.derivatives_in_time(beta, g)
    score, (level, cross, square) = score[free], (matrix[np.ix_(free, free)] for matrix in matrices)
    variance = square - cross @ Information.plain(level, np.zeros(len(level))).apply_inverse(cross)

    def test(directions: Floats) -> tuple[float, int]:
        floors = 1e-10 * np.einsum("ij,ij->j", directions, square @ directions)
        part, own = Information.plain(directions.T @ variance @ directions, floors), score @ directions
        return float(own @ part.apply_inverse(own)) if part.rank else np.nan, part.rank

    columns, owners = model.to_user[np.ix_(free, kept)], model.contrasts.terms[kept]
    rows = {term_text(term): test(columns[:, owners == place]) for place, term in enumerate(model.coding.terms)}
    rows["all terms"] = test(np.eye(len(score)))
    return _chi_square_table(rows, "term")


def concordance(model: CoxModel) -> float:
    counts = [concordant_pairs(piece.sets, eta) for piece, eta in model.likelihood.predictors(model.beta)]
    concordant, pairs = np.sum(counts, axis=0)
    return float(concordant / pairs) if pairs > 1e-9 * model.likelihood.unit**2 else np.nan


def concordance_se(model: CoxModel, concordance: float) -> float:
    if np.isnan(concordance):
        return np.nan
    data = model.data
    concordant, pairs = np.zeros((2, len(data.sets.died)))
    for piece, eta in model.likelihood.predictors(model.beta):
        for total, own in zip((concordant, pairs), pairs_by_row(piece.sets, eta), strict=True):
            np.add.at(total, piece.rows, own)
    influence = (concordant - concordance * pairs) / (pairs.sum() / 2)
    owners = model.clusters if model.robust else np.arange(len(data.index))[data.owners][data.copies]
    return float(np.linalg.norm(np.bincount(owners, influence)))


def _require_plain_maximum(model: CoxModel, what: str) -> None:
    if model.maximum.status != "converged":
        raise ModelError(f"{what} needs a finite maximum, but the fit's status is {model.maximum.status!r}.")


@dataclass(frozen=True, eq=False, repr=False)
class ConvexityTest(Result):
    """Arjas and Venzon's test, as `CoxFit.convexity_test` gives it.

    Attributes
    ----------
    statistic : float
        D, which is standard normal if the risk is exponential.
    p_value : float
        One-sided, against a less convex risk.
    lowest, highest : int
        How many people were taken at each end.
    observed, expected : float
        The deaths among them.
    members : pandas.Series
        True for their records.
    """

    statistic: float
    p_value: float
    lowest: int
    highest: int
    observed: float
    expected: float
    members: pd.Series

    def summary(self) -> Summary:
        """What printing the result shows.

        Returns
        -------
        Summary
            Facts, tables and notes, which print as text or show in a notebook.
        """
        facts = {
            "D": f"{number(self.statistic)}; one-sided p {probability(self.p_value)}",
            "Set": f"the {self.lowest:,} lowest and {self.highest:,} highest risks of {len(self.members):,} records",
            "Deaths in it": f"{number(self.observed)} observed, {number(self.expected)} expected",
        }
        note = "A negative D speaks for a relative risk less convex than the exponential, such as risk='linear'."
        return Summary("Arjas-Venzon test of multiplicative against additive risk", facts, notes=[note])


def _groups_at_end(sizes: Ints, wanted: int | None, total: int, name: str) -> int:
    """How many whole tie groups come nearest to the wanted count, or to a quarter; at least one."""
    counts = np.cumsum(sizes)
    if wanted is not None and not (isinstance(wanted, int | np.integer) and 0 < wanted < total):
        raise ModelError(f"{name} must be a count of subjects from 1 to {total - 1}, but is {wanted!r}.")
    best = int(np.abs(counts - (total / 4 if wanted is None else wanted)).argmin())
    if wanted is not None and counts[best] != wanted:
        warn(
            f"{name}={wanted} would split tied risks, so {counts[best]} are used. Whole groups end at "
            f"{listing(counts[max(best - 2, 0) : best + 3])}.",
            EstimateWarning,
        )
    return best + 1


def convexity_test(model: CoxModel, lowest: int | None, highest: int | None) -> ConvexityTest:
    from scipy.special import ndtr

    data, sets = model.data, model.data.sets
    if model.settings.risk == "linear" or data.time in model.coding.formula.columns or data.states:
        raise ModelError("The convexity test is of exponential risk with fixed covariates. Fit that model first.")
    _require_plain_maximum(model, "The convexity test")
    ((piece, eta),) = model.likelihood.predictors(model.beta)
    levels, place = np.unique((piece.x @ model.beta)[data.firsts], return_inverse=True)
    group = np.cumsum(np.diff(levels, prepend=levels[0]) > 1e-10 * np.ptp(levels))[place]
    sizes = np.bincount(group, data.people).astype(int)
    if len(sizes) < 3:
        raise ModelError(f"The convexity test needs at least three distinct risks, but the model has {len(sizes)}.")
    low = _groups_at_end(sizes[:-2], lowest, sizes.sum(), "lowest")
    high = _groups_at_end(sizes[:low:-1], highest, sizes.sum(), "highest")
    members = (group < low) | (group >= len(sizes) - high)
    inside = members[data.copies]
    # D is the score test of adding the set's indicator, with the fitted risks held fixed.
    added = PartialLikelihood(sets, inside[:, None].astype(float), 1, ties=model.settings.ties, offset=eta)
    _, score, information, *_ = added.derivatives(np.zeros(1))
    observed, variance = float(sets.death_weights[inside].sum()), float(information[0, 0])
    expected = observed - float(score[0])
    if variance < 1e-10 * model.likelihood.unit:
        raise ModelError("No risk set mixes extreme with middling risks, so the convexity test is not defined.")
    statistic = (observed - expected) / np.sqrt(variance)
    counts = int(sizes[:low].sum()), int(sizes[-high:].sum())
    return ConvexityTest(statistic, float(ndtr(statistic)), *counts, observed, expected, pd.Series(members, data.index))
