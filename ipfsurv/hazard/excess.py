"""A model of the hazard in excess of a standard's: relative survival."""

from ipfsurv.hazard.on_records import ModelOnRecords
from ipfsurv.solvers import newton
from ipfsurv.solvers.arrays import Mask
from ipfsurv.solvers.piecewise.excess import ExcessLikelihood
from ipfsurv.solvers.regression.fitting import Regression
from ipfsurv.solvers.regression.information import Information


class ExcessModel(ModelOnRecords):
    """Its `standard` is None, since no rate multiplies the hazard that it models. So its curves are net survival."""

    _at_the_boundary = "some groups have no more deaths than the standard expects, so their excess is zero"

    @property
    def _excess(self) -> ExcessLikelihood:
        assert isinstance(self.likelihood, ExcessLikelihood)
        return self.likelihood

    def _solve(self, start: ModelOnRecords | None) -> tuple[Regression, Information]:
        """Always from the same start, since the likelihood may have several maxima."""
        settings = self.settings
        return self._excess.maximise(
            settings.max_iterations or newton.MAX_ITERATIONS, settings.tolerance or newton.TOLERANCE
        )

    def _information(self) -> Information:
        return self._excess.fisher_information(self.regression.run.last)

    def _positive_rows(self) -> Mask:
        return self._excess.expected(self.regression.run.last.at) > 0
