"""A cube, a fit or a smoothed surface seen one way: as groups × intervals of age or time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from ipfsurv.actuarial.smoothed import Smoothed
from ipfsurv.cube.dimension import Dimension, labelled
from ipfsurv.cube.schema import Intervals, name_cells, refuse_numbers_at_risk
from ipfsurv.cube.spans import with_intervals
from ipfsurv.errors import DataError, check_dimensions, listing, show
from ipfsurv.hazard.cell_data import CellData
from ipfsurv.hazard.result import HazardFit
from ipfsurv.results.protocols import internals
from ipfsurv.solvers.arrays import Floats, Mask, divide

Errors = Callable[[int, Floats], Floats]
"""For one group: the standard errors of quantities, from their gradient (quantities × intervals) by its hazards."""


@dataclass(frozen=True, eq=False)
class Experience:
    """Competing causes are added together. `hazard` is NaN where it is unknown; `parameters` were spent on it."""

    groups: list[Dimension]
    time: Dimension
    deaths: Floats
    """Groups × intervals, as are the next two."""
    exposure: Floats
    hazard: Floats
    errors: Errors
    parameters: float | None
    kind: str
    """What exposure measures, as in `exposure_kind`."""

    @classmethod
    def of(cls, source: Any, time: str | None = None) -> "Experience":
        if isinstance(source, Smoothed):
            smoothing = internals(source)
            dims, cells = smoothing.dims, smoothing.data
            arrays = [smoothing.observed(cells.deaths), smoothing.observed(cells.exposure), source.hazard.values]
        elif isinstance(source, HazardFit):
            model = internals(source)
            dims, cells = model.cell_fit.data.dims, model.cell_fit.data
            arrays = [
                cells.on_grid(cells.deaths, 0).values,
                cells.on_grid(cells.exposure, 0).values,
                source.hazard.values,
            ]
        elif isinstance(source, xr.Dataset):
            cells = CellData.of_cube(source, time, every_death=True)
            dims, arrays = cells.dims, [cells.deaths, cells.exposure, divide(cells.deaths, cells.exposure, np.nan)]
        else:
            raise DataError(f"Expected a cube, or a result of fit or smooth, but found {type(source).__name__}.")
        refuse_numbers_at_risk(cells.kind, "A table by age or time")
        axis = _time_axis(dims, time)
        causes = [a for a, dim in enumerate(dims) if dim.role == "cause"]
        others = [a for a in range(len(dims)) if a != axis and a not in causes]
        shape = (-1, len(dims[causes[0]]) if causes else 1, len(dims[axis]))
        deaths, exposure, hazard = (array.transpose(*others, *causes, axis).reshape(shape) for array in arrays)
        groups, parameters = [dims[a] for a in others], None

        if isinstance(source, Smoothed):
            parameters = float(np.sum(source.edf))

            def errors(group: int, gradient: Floats) -> Floats:
                at, variance = dict(zip(others, np.unravel_index(group, [*map(len, groups)]), strict=True)), 0
                for cause, rates in enumerate(hazard[group]):
                    position = [int(at.get(a, cause)) for a in range(len(dims)) if a != axis]
                    weights = gradient * np.nan_to_num(rates)
                    variance += np.einsum("ij,ij->i", weights @ smoothing.covariance_along(axis, position), weights)
                return np.sqrt(np.maximum(variance, 0))

        elif isinstance(source, HazardFit):
            parameters, piecewise = model.cell_fit.solution.support.rank, model.curves.along(dims[axis].name)
            columns = piecewise.layout(None)[1]

            def errors(group: int, gradient: Floats) -> Floats:
                (batch,) = piecewise.batches([], {name: values[[group]] for name, values in columns.items()})
                return batch.se(gradient[None])[0]

        else:

            def errors(group: int, gradient: Floats) -> Floats:
                return np.sqrt(gradient**2 @ divide(deaths[group].sum(axis=0), exposure[group, 0] ** 2))

        return cls(
            groups,
            with_intervals(dims[axis]),
            deaths.sum(axis=1),
            exposure[:, 0],
            hazard.sum(axis=1),
            errors,
            parameters,
            cells.kind,
        )

    @property
    def intervals(self) -> Intervals:
        assert self.time.intervals is not None
        return self.time.intervals

    @property
    def expected(self) -> Floats:
        """For crude rates, the deaths themselves, even where they have no exposure."""
        return self.deaths if self.parameters is None else np.where(self.exposure > 0, self.hazard, 0) * self.exposure

    @property
    def dims(self) -> list[Dimension]:
        return [*self.groups, self.time]

    def name(self, cells: Mask) -> str:
        like = labelled(cells, self.dims)
        return name_cells(like, like.values)

    def starting_at(self, start: float | None) -> "Experience":
        span = self.intervals
        first = 0 if start is None else self.time.position(start)
        later = Intervals(span.name, span.starts[first:], span.ends[first:], span.closed)
        if not later.contiguous:
            gap = np.argmax(later.starts[1:] - later.ends[:-1])
            raise DataError(f"The intervals of {span.name!r} have a gap after {show(later.ends[gap])}. Fill it in.")
        deaths, exposure, hazard = (values[:, first:] for values in (self.deaths, self.exposure, self.hazard))

        def errors(group: int, gradient: Floats) -> Floats:
            return self.errors(group, np.pad(gradient, ((0, 0), (first, 0))))

        time = Dimension.spanning(later, "time")
        return replace(self, time=time, deaths=deaths, exposure=exposure, hazard=hazard, errors=errors)


def _time_axis(dims: tuple[Dimension, ...], name: str | None) -> int:
    """The one named, the one marked as time, or else one that is called age or time."""
    axes = {dim.name: axis for axis, dim in enumerate(dims)}
    likely = [dim.name for dim in dims if dim.role == "time"] + [usual for usual in ("age", "time") if usual in axes]
    if (name := name or next(iter(likely), None)) is None:
        raise DataError(f"This needs a dimension of age or time intervals. Choose among {listing(axes)} with time=.")
    check_dimensions([name], axes)
    return axes[name]
