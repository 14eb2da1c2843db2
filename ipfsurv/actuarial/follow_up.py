"""`follow_up_table`: the classical actuarial estimate of survival, and Laird and Olivier's smoothed one."""

import numpy as np
import xarray as xr

from ipfsurv.actuarial.experience import Experience
from ipfsurv.actuarial.smoothed import Smoothed
from ipfsurv.arguments import public
from ipfsurv.cube.amounts import by_lives
from ipfsurv.cube.dimension import dataset
from ipfsurv.errors import DataError, EstimateWarning, warn
from ipfsurv.hazard.result import HazardFit
from ipfsurv.results.curves import log_band
from ipfsurv.solvers.arrays import divide
from ipfsurv.solvers.distributions import critical_value
from ipfsurv.wording import either


@public
def follow_up_table(source: xr.Dataset | HazardFit | Smoothed, *, level: float = 0.95) -> xr.Dataset:
    """The actuarial estimate of survival, from qx = deaths / (entered − withdrawn / 2).

    For a cube, the errors are Greenwood's. For a fit or a smoothed surface, its expected deaths take the place of the
    observed ones, and the errors are the model's.

    Parameters
    ----------
    source : cube, HazardFit or Smoothed
        Its cube must have the numbers `entered` and `withdrawn`.
    level : float, default 0.95
        The coverage of intervals.

    Returns
    -------
    xarray.Dataset
        The counts, `at_risk`, `qx` and `px`; and `survival` to each interval's end, with `se`, `lower` and `upper`.

    References
    ----------
    Laird and Olivier (1981), Journal of the American Statistical Association 76, 231-240.

    Examples
    --------
    >>> import ipfsurv as ips
    >>> columns = dict(time="time", end="end", entered="entered", deaths="deaths", withdrawn="withdrawn")
    >>> cube = ips.from_life_table(ips.load_dataset("kidney"), **columns, by=["donor"])
    >>> ips.follow_up_table(cube)["survival"].isel(time=-1).values.round(2)
    array([0.36, 0.67])
    """
    data = Experience.of(by_lives(source) if isinstance(source, xr.Dataset) else source).starting_at(None)
    if data.by_amounts:
        raise DataError("A follow-up table counts lives. Fit or smooth the cube without its amounts.")
    cube, names = source if isinstance(source, xr.Dataset) else source.cube, [dim.name for dim in data.dims]
    if "entered" not in cube or "withdrawn" not in cube:
        how = either(
            "Build the cube with from_life_table, or with tabulate(..., keep_counts=True).",
            "Give --entered, or use tabulate --keep-counts.",
        )
        raise DataError(f"A follow-up table needs the numbers entered and withdrawn. {how}")
    labels = {dim.name: dim.labels for dim in data.dims if dim.name in cube.indexes}
    entered, withdrawn = (
        cube[name].reindex(labels, fill_value=0).transpose(*names).values.reshape(data.deaths.shape)
        for name in ("entered", "withdrawn")
    )
    crude = data.parameters is None
    at_risk, deaths = entered - withdrawn / 2, data.deaths if crude else data.expected
    qx = divide(deaths, at_risk, np.nan)
    if (excess := qx > 1 + 1e-9).any():
        warn(f"More deaths are expected than there are people at {data.name(excess)}, so qx is 1.", EstimateWarning)
    qx = np.minimum(qx, 1)
    extinct = np.maximum.accumulate(qx == 1, axis=1)
    survival = np.where(extinct, 0, np.cumprod(1 - qx, axis=1))
    if (empty := np.isnan(qx)).any():
        warn(
            f"Nobody is at risk at {data.name(empty)}, so qx is NaN, as is survival unless all have died.",
            EstimateWarning,
        )
    if crude:
        relative = np.sqrt(np.cumsum(divide(qx, at_risk * (1 - qx)), axis=1))
    else:
        slopes = np.nan_to_num(divide(data.exposure, at_risk * (1 - qx)))
        relative = np.array([data.errors(group, np.tri(len(slope)) * slope) for group, slope in enumerate(slopes)])
    force = -np.log(np.where(extinct, 1, survival))
    low, high = log_band(force, divide(relative, force), critical_value(level))
    counts = {"entered": entered, "withdrawn": withdrawn, "deaths": data.deaths} | (
        {} if crude else {"expected": deaths}
    )
    estimates = {"at_risk": at_risk, "qx": qx, "px": 1 - qx, "survival": survival, "se": survival * relative}
    limits = {"lower": np.exp(-high) * ~extinct, "upper": np.exp(-low) * ~extinct}
    return dataset(counts | estimates | limits, data.dims, {"level": level})
