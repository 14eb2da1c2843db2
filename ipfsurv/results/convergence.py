"""The options of an iteration, and what is said when it falls short."""

import numpy as np

from ipfsurv.errors import ConvergenceWarning, EstimateWarning, ModelError, plural, warn
from ipfsurv.wording import named


def unfinished(status: str, iterations: int) -> list[str]:
    """Return the note for a fit that stopped early, and no note for any other."""
    reasons = {
        "iteration limit": f"it ran out of iterations. Raise {named('max_iterations')}, or simplify the model",
        "stalled": "no step raised the likelihood. Look for extreme covariate values, or simplify the model",
    }
    if status not in reasons:
        return []
    return [f"The fit did not converge in {plural(iterations, 'iteration')}: {reasons[status]}."]


def check_iteration_options(tolerance: float | None, max_iterations: int | None, least: int = 1) -> None:
    """Refuse a tolerance or a limit on iterations that makes no sense. None, which stands for the default, passes."""
    if tolerance is not None and not 0 < tolerance < 1:
        raise ModelError(f"{named('tolerance')} must be between 0 and 1, but is {tolerance}.")
    if max_iterations is not None and not (isinstance(max_iterations, int | np.integer) and max_iterations >= least):
        raise ModelError(
            f"{named('max_iterations')} must be a whole number of at least {least}, but is {max_iterations}."
        )


def warn_of(status: str, notes: list[str]) -> None:
    """Give a fit's notes as one warning, whose class says whether the fit stopped early."""
    if notes:
        warn(" ".join(notes), ConvergenceWarning if status in ("iteration limit", "stalled") else EstimateWarning)
