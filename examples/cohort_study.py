"""An invented cohort with diabetes, from dated records to Kaplan-Meier, two clocks, an SMR and net survival."""

import numpy as np
import pandas as pd
import xarray as xr

import ipfsurv as ips

END = np.datetime64("2020-01-01")


def national_hazard(age: np.ndarray, male: np.ndarray) -> np.ndarray:
    return np.exp(-10.2 + 0.09 * age + 0.35 * male)


def invented_register(n: int = 20_000) -> pd.DataFrame:
    """The hazard is the nation's, plus an excess that rises with blood sugar and doubles once insulin is needed."""
    rng = np.random.default_rng(1)
    age, male, hba1c = rng.uniform(45, 80, n), rng.random(n) < 0.5, rng.normal(7.5, 1.2, n).round(1)
    natural = np.log1p(0.09 * rng.exponential(size=n) / national_hazard(age, male)) / 0.09
    insulin, unaided = rng.exponential(12, n), rng.exponential(np.exp(-0.25 * (hba1c - 7.5)) / 0.015)
    lived = np.minimum(natural, np.where(unaided < insulin, unaided, (insulin + unaided) / 2))
    diagnosed = np.datetime64("2000-01-01") + rng.integers(0, 15 * 365, n)

    def date(years: np.ndarray) -> np.ndarray:
        return diagnosed + np.ceil(years * 365.25).astype(int)

    died = date(lived) < END
    return pd.DataFrame(
        {
            "born": date(-age),
            "diagnosed": diagnosed,
            "insulin_from": np.where(insulin < lived, date(insulin), np.datetime64("NaT")),
            "ended": np.where(died, date(lived), END),
            "died": died,
            "sex": np.where(male, "male", "female"),
            "hba1c": hba1c,
        }
    )


cohort = invented_register()
ages = np.arange(45, 100)
national = xr.DataArray(national_hazard(ages[:, None] + 0.5, np.arange(2)), {"age": ages, "sex": ["female", "male"]})

follow_up = {"entry": "diagnosed", "time": "ended", "event": "died"}
print(ips.kaplan_meier(cohort, **follow_up, by=["sex"]), end="\n\n")

clocks = follow_up | {
    "breaks": [0, 2, 5, 10, 20],
    "clock": "duration",
    "scales": {"age": ("born", range(45, 101))},
    "states": {"insulin": "insulin_from"},
}
fit = ips.fit(cohort, "duration + ns(age, df=3) + sex + insulin + hba1c", **clocks)
print(fit, end="\n\n")
print(fit.hazard_ratio({"age": [50, 60, 70, 80, 90]}, {"age": 60}).round(2), end="\n\n")

smr = ips.smr(ips.tabulate(cohort, **clocks, by=["sex"]), national, by=["insulin"])
print("Deaths against those that national rates expect", smr.to_dataframe().round(2), sep="\n", end="\n\n")

excess = ips.fit(cohort, "duration + insulin + hba1c", **clocks, standard=national, risk="excess")
print(excess, end="\n\n")
net = excess.survival(10, at={"insulin": False, "hba1c": 7.5})
print(f"Net survival at ten years without insulin: {net.item():.2f}; it was drawn as {np.exp(-0.15):.2f}.")
