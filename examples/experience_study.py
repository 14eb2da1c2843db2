"""An insurance experience study, from dated policy records to a smoothed and closed life table.

The policies are simulated from a Gompertz law, so the truth is known.
"""

import numpy as np
import pandas as pd
import xarray as xr

import ipfsurv as ips

LEVEL, SLOPE, MALE = -10.5, 0.095, 0.4
rng, n = np.random.default_rng(1), 150_000
age, male = rng.uniform(50, 85, n), rng.random(n) < 0.5
issued = pd.Timestamp("2008-01-01") + pd.to_timedelta(rng.integers(0, 5000, n), "D")
life = np.log1p(SLOPE * rng.exponential(size=n) / np.exp(LEVEL + SLOPE * age + MALE * male)) / SLOPE
lapse = rng.exponential(20, n)
ended = issued + pd.to_timedelta(np.ceil(365.25 * np.minimum(life, lapse)), "D")
policies = pd.DataFrame(
    {
        "born": issued - pd.to_timedelta(np.round(365.25 * age), "D"),
        "issued": issued,
        "ended": ended.where(ended < "2024-01-01"),  # empty for those still in force
        "status": np.where(ended >= "2024-01-01", "in force", np.where(life < lapse, "death", "lapse")),
        "sex": np.where(male, "Male", "Female"),
    }
)

cube = ips.tabulate(
    policies,
    time="ended",
    entry="issued",
    event="status",
    event_values=["death"],
    by=["sex"],
    scales={"age": ("born", range(50, 101)), "year": (None, range(2015, 2024))},
    window=("2015-01-01", "2023-01-01"),
    closed="left",  # age last birthday
)
print(ips.ledger(cube).round())

ages = np.arange(50, 100)
standard = xr.DataArray(np.exp(LEVEL + SLOPE * (ages + 0.5)), {"age": ages})
print("\nActual to expected, against the true female rates:")
print(ips.smr(cube, standard, by=["sex"]).to_dataframe().round(3))

by_age = cube.sum("year")
smoothed = ips.smooth(by_age, over="age")
print(f"\n{smoothed}\n\n{ips.graduation_tests(smoothed)}")

# Close the table: a Gompertz curve fitted from age 80 gives the hazard at ages that have no exposure.
starts = np.arange(50, 121)
wide = by_age.reindex(age=starts, fill_value=0).assign_coords(age_end=("age", starts + 1.0))
tail = ips.fit(wide.sel(age=slice(80, None)), "sex + gompertz(age)").hazard.sel(age=slice(100, None))
hazard = xr.concat([smoothed.hazard, tail], "age")
table = ips.life_table(xr.Dataset({"deaths": hazard, "exposure": xr.ones_like(hazard)}), open_last=True, level=None)
print("\nLife expectancy:")
print(table["ex"].sel(age=[50, 65, 80, 95, 110]).to_pandas().round(2))
