"""ax: the mean time lived in an interval by those who die in it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ipfsurv.actuarial.experience import Experience
from ipfsurv.cube.dimension import labelled
from ipfsurv.cube.evidence import sex_by_label
from ipfsurv.errors import DataError, ModelError, check_choice, show, warn
from ipfsurv.solvers.arrays import Floats
from ipfsurv.wording import either, named, option

# For each rule and sex, pieces of (m0 below which it holds, constant, slope on m0).
_AGE_0 = {
    "andreev-kingkade": {
        "female": [(0.01724, 0.14903, -2.05527), (0.06891, 0.04667, 3.88089), (np.inf, 0.31411, 0)],
        "male": [(0.0230, 0.14929, -1.99545), (0.08307, 0.02832, 3.26021), (np.inf, 0.29915, 0)],
    },
    "coale-demeny": {
        "female": [(0.107, 0.053, 2.800), (np.inf, 0.350, 0)],
        "male": [(0.107, 0.045, 2.684), (np.inf, 0.330, 0)],
    },
}
_AGES_1_TO_4 = {
    "female": [(0.107, 1.522, -1.518), (np.inf, 1.361, 0)],
    "male": [(0.107, 1.651, -2.816), (np.inf, 1.352, 0)],
}


def separation_factors(
    data: Experience, source: Any, method: str, infant: str | None, sex: str | None, own: Floats
) -> Floats:
    """Groups × intervals, with NaN wherever the hazard is to be constant. `own` may stop short of the oldest ages."""
    check_choice("method", method, ("constant", "uniform"))
    check_choice("infant", infant, (None, *_AGE_0))
    span = data.intervals
    values = np.tile(span.widths / 2 if method == "uniform" else np.full(len(span), np.nan), (len(data.hazard), 1))
    if infant is not None:
        if (span.starts[0], span.ends[0]) != (0, 1):
            raise ModelError(f"A rule for infants needs a first interval from 0 to 1 year, not {span.names()[0]}.")
        female, m0 = _is_female(data, source, sex), data.hazard[:, 0]
        values[:, 0] = np.where(
            female, _piecewise(_AGE_0[infant]["female"], m0), _piecewise(_AGE_0[infant]["male"], m0)
        )
        if infant == "coale-demeny" and len(span) > 1 and span.ends[1] == 5:
            values[:, 1] = np.where(
                female, _piecewise(_AGES_1_TO_4["female"], m0), _piecewise(_AGES_1_TO_4["male"], m0)
            )
    given = np.nonzero(~np.isnan(own))
    values[given] = own[given]
    return np.where(np.isinf(span.widths), np.nan, values)


def own_factors(data: Experience, ax: Any) -> Floats:
    """The user's ax as groups × intervals, with NaN where there is none."""
    if ax is None:
        return np.full(data.hazard.shape, np.nan)
    own, span = _given(data, ax), data.intervals
    if (bad := (own < 0) | (own > span.widths)).any():
        raise DataError(
            f"{named('ax')} must be from 0 to the interval's width, but is {show(own[bad][0])} at {data.name(bad)}."
        )
    own = np.where(np.isinf(span.widths), np.nan, own)
    wide = ~np.isnan(own) & (span.widths > 2) & (span.starts > 0)  # deaths in infancy do come that early
    if wide.any() and (own[wide] <= 1).all():
        warn(
            f"ax is read as time lived, such as 2.5 years in an interval of 5, but is at most 1 at {data.name(wide)}. "
            "If these are fractions of the interval, as Chiang's are, multiply them by its width."
        )
    return own


def _piecewise(pieces: list[Any], m0: Floats) -> Floats:
    return np.select([m0 < limit for limit, _, _ in pieces], [a + b * m0 for _, a, b in pieces], np.nan)


def _is_female(data: Experience, source: Any, sex: str | None) -> Any:
    """From the option, or from whichever coordinate's labels all name a sex."""
    like = labelled(np.zeros(len(data.hazard)), data.groups)
    cube = source if isinstance(source, xr.Dataset | xr.DataArray) else source.cube
    for labels in [xr.DataArray(sex)] if sex else [c for c in cube.coords.values() if set(c.dims) <= set(like.dims)]:
        sexes = [sex_by_label(label) for label in labels.values.flat]
        if all(sexes):
            female = labels.variable.copy(data=np.reshape([found == "female" for found in sexes], labels.shape))
            return female.set_dims(dict(like.sizes)).values.ravel()
    raise ModelError(
        f"A rule for infants depends on sex. Label it Female and Male, or pass {option('sex', 'female')} or "
        f"{option('sex', 'male')}."
    )


def _given(data: Experience, ax: Any) -> Floats:
    like = labelled(np.full(data.hazard.shape, np.nan), data.dims)
    if isinstance(ax, Mapping | pd.Series):
        for start, value in dict(ax).items():
            like.values[..., data.time.position(start)] = value
    elif isinstance(ax, xr.DataArray):
        if not set(ax.dims) <= set(ax.indexes) & set(like.dims):
            raise DataError(
                f"{named('ax')} must be labelled by dimensions of the table: {', '.join(map(str, like.dims))}."
            )
        like = ax.reindex_like(like).broadcast_like(like).transpose(*like.dims)
    elif np.shape(ax) in ((), (len(data.time),)):
        like.values[...] = ax
    else:
        raise DataError(
            f"ax has {np.size(ax)} values for {len(data.time)} intervals. "
            f"{either('Give one each, or a dict by age', 'Give each as --ax AGE=YEARS')}."
        )
    return like.values.reshape(data.hazard.shape).astype(float)
