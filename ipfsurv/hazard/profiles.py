"""The likelihood of a hazard model with nothing profiled out, so that any one coefficient can be held still."""

from collections.abc import Callable

import numpy as np

from ipfsurv.errors import SizeError
from ipfsurv.hazard.cell_fit import CellFit
from ipfsurv.hazard.model import HazardModel
from ipfsurv.hazard.on_records import ModelOnRecords
from ipfsurv.solvers import newton
from ipfsurv.solvers.arrays import Floats, Mask
from ipfsurv.solvers.piecewise.profiled import HazardLikelihood
from ipfsurv.solvers.regression.fitting import regress
from ipfsurv.solvers.regression.gram import Gram
from ipfsurv.solvers.regression.information import Information, floors_of
from ipfsurv.solvers.regression.profile import Profile

MAX_PARAMETERS = 2000
"""Each step of the search factors a square of this size."""

Derivatives = Callable[[Floats], tuple[float, Floats, Gram]]
"""The log-likelihood, its score and its information."""


def profile_of(model: HazardModel) -> Profile:
    width = model.coding.design.width
    if width > MAX_PARAMETERS:
        raise SizeError(
            f"The model has {width:,} parameters, and profile intervals take {MAX_PARAMETERS:,}. Use the Wald "
            "intervals of coefficients()."
        )
    if isinstance(model, ModelOnRecords):
        likelihood = model.likelihood
        restart = _crude_rate(likelihood) if model.settings.excess else None
        return _profile(likelihood.derivatives, likelihood.unit, width, model.estimate.parameters, restart)
    # At a boundary the parameters of cells are stand-ins, so the way to the limit is walked again from zero.
    start = model.estimate.parameters if model.status == "converged" else None
    return _profile(_on_cells(model.cell_fit), newton.unit_of(model.cell_fit.data.deaths), width, start, None)


def _profile(
    derivatives: Derivatives, unit: float, width: int, start: Floats | None, restart: Floats | None
) -> Profile:
    def objective(parameters: Floats, skip: Mask | None) -> newton.Point[Information] | None:
        with np.errstate(all="ignore"):
            value, score, gram = derivatives(parameters)
            matrix = gram.whole().toarray()
        if not (np.isfinite(value) and np.isfinite(matrix).all()):
            return None
        information = Information.plain(matrix, floors_of(matrix.diagonal(), score, unit), skip)
        return newton.Point(parameters, value, score, information)

    found = regress(objective, width, start, newton.MAX_ITERATIONS, newton.TOLERANCE, unit)
    return Profile(objective, found, unit, restart)


def _crude_rate(likelihood: HazardLikelihood) -> Floats:
    """The parameters that give everyone the same hazard, and expect as many deaths as there are."""
    parameters, absorbed = np.zeros(likelihood.design.width), slice(likelihood.design.absorbed)
    parameters[absorbed] = np.log(likelihood.observed[absorbed].sum() / likelihood.absorbed_totals(parameters).sum())
    return parameters


def _on_cells(fit: CellFit) -> Derivatives:
    model, seed = fit.solution.model, fit.data.seed
    observed = model.totals(fit.data.deaths)

    def derivatives(parameters: Floats) -> tuple[float, Floats, Gram]:
        expected = model.cells.times_exponential(seed, model.term_arrays(parameters))
        return float(observed @ parameters - expected.sum()), observed - model.totals(expected), model.gram(expected)

    return derivatives
