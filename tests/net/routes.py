"""One call for each route through the package. A route is a reader, a layout of the data and a solver."""

import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import ipfsurv as ips
from tests.helpers import cube_of

NUMBERS = {"time": "t", "event": "died"}
DATES = {"entry": "entered", "time": "left", "event": "died"}
BREAKS = [0, 1, 2, 4, 8]
AGES = [30, 50, 60, 70, 100]
COUNTS = {"deaths": "deaths", "exposure": "exposure", "time": "t", "end": "t_end"}


def draws(seed):
    """NumPy promises that this generator's numbers never change, which it does not promise of the newer one."""
    return np.random.RandomState(seed)


@cache
def people(count=300):
    """Tidy records with a column for every option. Times are whole days, so that some are tied."""
    random = draws(1)
    x = random.normal(size=count)
    arm = random.choice(list("abc"), count)
    death = random.exponential(4 * np.exp(-0.5 * x - 0.4 * (arm == "b")))
    censoring = random.uniform(0, 7.9, count)
    days = np.ceil(np.minimum(death, censoring) * 365.25)
    entered = pd.Timestamp("2001-01-01") + pd.to_timedelta(random.randint(0, 1500, count), "D")
    age = random.randint(35 * 365, 80 * 365, count)
    switch = np.where(random.uniform(size=count) < 0.5, random.randint(1, 1200, count), np.nan)
    columns = {
        "t": days / 365.25,
        "died": (death < censoring).astype(int),
        "t0": np.floor(days * random.uniform(0, 0.9, count) * (random.uniform(size=count) < 0.5)) / 365.25,
        "entered": entered,
        "left": entered + pd.to_timedelta(days, "D"),
        "born": entered - pd.to_timedelta(age, "D"),
        "age0": age / 365.25,
        "switch": switch / 365.25,
        "switched": entered + pd.to_timedelta(switch, "D"),
        "x": x,
        "arm": arm,
        "sex": random.choice(["F", "M"], count),
        "home": random.choice(list("abc"), count),
        "why": random.choice(["heart", "other"], count),
        "family": random.randint(0, count // 5, count),
        "w": random.randint(1, 4, count),
        "share": random.uniform(0.5, 2, count),
        "off": random.normal(0, 0.3, count),
        "sum_assured": np.round(random.lognormal(10, 1, count)),
    }
    return pd.DataFrame(columns)


def untidy():
    """Records with gaps, spells of no length, deaths at time 0, and weights of zero."""
    rows = people().copy()
    rows.loc[0:2, "x"] = np.nan
    rows.loc[2:4, "arm"] = None
    rows.loc[5:6, "sex"] = None
    rows.loc[7:12, ["t", "t0"]] = 0.0
    rows.loc[7:12, "left"] = rows.loc[7:12, "entered"]
    rows.loc[7:12, "died"] = [1, 1, 0, 0, 1, 0]
    rows.loc[13:15, "t0"] = rows.loc[13:15, "t"]
    rows.loc[16:19, "w"] = 0
    rows.loc[20:21, "why"] = None
    rows.loc[22, "family"] = np.nan
    return rows


def no_deaths_in_c():
    return people().assign(died=lambda rows: rows["died"] * (rows["arm"] != "c"))


def many_factors(count, levels, rows=400):
    factors = {f"f{i}": draws(i).choice(list("abcdefghij")[:levels], rows) for i in range(count)}
    return people(rows).assign(**factors), "t + " + " + ".join(factors)


def cube(rows=None, **options):
    return ips.tabulate(people() if rows is None else rows, **NUMBERS, breaks=BREAKS, by=["arm", "sex"], **options)


def grouped(rows=None):
    table = cube(rows).to_dataframe().reset_index()
    return table.assign(dose=np.sin(np.arange(len(table))), site=np.arange(len(table)) % 7)


def rates_by(name):
    if name == "sex":
        return xr.DataArray([0.02, 0.05], {"sex": ["F", "M"]})
    breaks = AGES if name == "age" else BREAKS
    return xr.DataArray([0.02, 0.03, 0.04, 0.05], {name: breaks[:-1], f"{name}_end": (name, breaks[1:])}, name)


def poisson_cube(shape, mean, spread=0.3, seed=2):
    exposure = draws(seed).lognormal(0, spread, shape)
    return cube_of(draws(seed + 1).poisson(mean * exposure), exposure)


def uneven_cube():
    """Exposure that varies so widely that IPF needs over a hundred sweeps, and a death in every cell."""
    uneven = poisson_cube((18, 18, 18), 2, spread=3)
    return uneven.assign(deaths=uneven["deaths"] + 1)


def opposite_corners():
    return cube_of([[[0, 3], [2, 5]], [[4, 1], [6, 0]]])


def mortality():
    age, year = np.meshgrid(np.arange(50, 80), np.arange(2000, 2008), indexing="ij")
    deaths = draws(6).poisson(5000 * np.exp(0.1 * age - 10 + 0.2 * np.sin(age / 4 + year / 3)))
    table = pd.DataFrame({"age": age.ravel(), "year": year.ravel(), "deaths": deaths.ravel(), "exposure": 5000})
    table["end"] = table["age"] + 1
    return ips.from_counts(table, deaths="deaths", exposure="exposure", time="age", end="end", by="year")


def on_records(model, rows=people, **options):
    return lambda: ips.fit(rows(), model, **({**NUMBERS, "breaks": BREAKS} | options))


def on_dates(model, rows=people, **options):
    return lambda: ips.fit(rows(), model, **({**DATES, "breaks": BREAKS} | options))


def on_grouped(model, **options):
    return lambda: ips.fit(grouped(), model, **COUNTS, **options)


def by_cox(model, rows=people, **options):
    return lambda: ips.cox(rows(), model, **(NUMBERS | options))


def by_km(rows=people, **options):
    return lambda: ips.kaplan_meier(rows(), **({**NUMBERS, "by": "arm"} | options))


def binned(rows=people, **options):
    return lambda: ips.tabulate(rows(), **({**NUMBERS, "breaks": BREAKS, "by": "arm"} | options))


def from_file(function, **options):
    with tempfile.TemporaryDirectory() as folder:
        people().to_csv(Path(folder, "people.csv"), index=False)
        return function(Path(folder, "people.csv"), **options)


def raked(seed, *axes, truth=None, **options):
    """A seed raked to the margins of another table."""
    seed = xr.DataArray(np.asarray(seed, float), dims=list("abcd")[: np.ndim(seed)])
    truth = seed.copy(data=draws(7).uniform(1, 9, seed.shape) * (seed.values > 0) if truth is None else truth)
    return ips.ipf(seed, [truth.sum([dim for dim in seed.dims if dim not in kept]) for kept in axes], **options)


def large():
    return people(70_000)


ON_AGE = {"scales": {"age": ("age0", AGES)}}
ON_AGE_AND_YEAR = {"scales": {"age": ("born", AGES), "year": (None, [2001, 2004, 2007, 2014])}}
IN_2002_TO_2008 = {"window": ("2002-01-01", "2008-01-01")}

CUBES = {
    "cube": lambda: ips.fit(cube(), "t + arm*sex"),
    "cube, one margin": lambda: ips.fit(cube(), "arm"),
    "cube, Newton": lambda: ips.fit(cube(), "t + arm*sex", method="newton"),
    "cube, scores": lambda: ips.fit(cube(), "log(t) + arm + sex:score(t)"),
    "cube, aliased": lambda: ips.fit(cube(), "t + I(2*t) + arm"),
    "cube, empty margin": lambda: ips.fit(cube(no_deaths_in_c()), "t + arm + sex"),
    "cube, hidden boundary": lambda: ips.fit(opposite_corners(), ".^2"),
    "cube, hidden boundary by Newton": lambda: ips.fit(opposite_corners(), ".^2", method="newton"),
    "cube, deaths without exposure": lambda: ips.fit(cube_of([[1, 2], [3, 4]], [[0, 1], [2, 3]]), "a"),
    "cube, iteration limit": lambda: ips.fit(poisson_cube((5, 5, 5), 20, spread=1), ".^2", max_iterations=3),
    "cube, standard": lambda: ips.fit(cube(), "arm", standard=rates_by("t")),
    "cube, excess": lambda: ips.fit(cube(), "t + arm", standard=rates_by("sex"), risk="excess"),
    "cube, amounts": lambda: ips.fit(cube(amounts="sum_assured"), "t + arm"),
    "cube, causes": lambda: ips.fit(cube(cause="why"), "t + why*arm"),
    "cube, dispersion": lambda: ips.fit(cube(), "t + arm", dispersion="pearson"),
    "counts": lambda: ips.fit(poisson_cube((4, 4, 2), 20)["deaths"], "a*c + b"),
    "counts, diagonal": lambda: ips.fit(poisson_cube((4, 4), 20)["deaths"], "a + b + diag(a, b)"),
    "counts, quasi-symmetry": lambda: ips.fit(poisson_cube((4, 4), 20)["deaths"], "a + b + symm(a, b)"),
    # With over 400 parameters outside the largest term, a short trial run of IPF comes before any algebra.
    "large cube, trial stands": lambda: ips.fit(poisson_cube((18, 18, 18), 20), ".^2"),
    "large cube, trial unfinished": lambda: ips.fit(uneven_cube(), ".^2", max_iterations=1000),
    "large cube, sparse": lambda: ips.fit(poisson_cube((18, 18, 18), 0.15), ".^2"),
    "large cube, finished by Newton": lambda: ips.fit(
        cube_of(1 + draws(8).poisson(5, (150, 150)), np.eye(150) + np.eye(150, k=1) + 1e-9), "a + b"
    ),
    "large cube, strata": lambda: ips.fit(poisson_cube((3, 3, 900), 30), ".^2"),
    "large cube, threads": lambda: ips.fit(poisson_cube((33, 32, 32, 32), 2), "a*b + c + d"),
}

RECORDS = {
    "records": on_records("t + arm*sex"),
    "records, Newton": on_records("t + arm*sex", method="newton"),
    "records, continuous": on_records("t + arm + ns(x, df=3)"),
    "records, changing effect": on_records("t + x + x:log(t)"),
    "records, offset": on_records("t + arm", offset="off"),
    "records, clusters": on_records("t + arm", cluster="family"),
    "records, weights and entry": on_records("t + arm + x", weights="share", entry="t0"),
    "records, window": on_records("t + x", window=(0.5, 5), closed="left"),
    "records, short breaks": on_records("t + x", breaks=[1, 2, 4]),
    "records, equal deaths": on_records("t + arm", breaks=4),
    "records, risk sets": on_records("t + arm", breaks="deaths", entry="t0"),
    "records, risk sets by Newton": on_records("t + x", breaks="deaths"),
    "records, bands": on_records("t + x", bands={"x": 3}),
    "records, dispersion": on_records("t + arm", dispersion="deviance"),
    "records, boundary": on_records("t + arm + x", no_deaths_in_c),
    "records, infinite": on_records("t + I(arm == 'c') + x", no_deaths_in_c),
    "records, aliased": on_records("t + x + I(2*x)"),
    "records, untidy": on_records("t + arm", untidy, entry="t0", weights="w"),
    "records, untidy by Newton": on_records("t + arm + x", untidy, weights="w", cluster="family"),
    "records, amounts": on_records("t + arm", amounts="sum_assured"),
    "records, causes": on_records("t + why*arm", cause="why"),
    "records, causes by Newton": on_records("t + why*x", cause="why"),
    "records, two clocks": on_records("t + age + arm", **ON_AGE),
    "records, two clocks by Newton": on_records("t + age + x", **ON_AGE, cluster="family"),
    "records, states": on_records("t + on + x", states={"on": "switch"}),
    "records, standard": on_records("arm", **ON_AGE, standard=rates_by("age")),
    "records, standard by Newton": on_records("x", standard=rates_by("sex")),
    "records, excess": on_records("t + arm", standard=rates_by("sex"), risk="excess"),
    "records, excess by Newton": on_records("t + x", **ON_AGE, standard=rates_by("age"), risk="excess"),
    "records, occupied cells": lambda: ips.fit(*many_factors(6, 10), **NUMBERS, breaks=BREAKS),
    "records, over 60 factors": lambda: ips.fit(*many_factors(61, 2), **NUMBERS, breaks=BREAKS),
    "records, several blocks": on_records("t + arm + x", large, entry="t0"),
    "records, several parts": on_records("t + age + x", large, **ON_AGE),
    "dates": on_dates("left + arm"),
    "dates, Newton": on_dates("left + arm", method="newton"),
    "dates, three clocks": on_dates("left + age + year + x", **ON_AGE_AND_YEAR, **IN_2002_TO_2008),
    "dates, states": on_dates("duration + on", clock="duration", states={"on": "switched"}),
    "dates, untidy": on_dates("left + x", untidy, weights="w"),
    "grouped": on_grouped("t + arm*sex"),
    "grouped, continuous": on_grouped("t + dose", dispersion="pearson"),
    "grouped, clusters and offset": on_grouped("t + arm", cluster="site", offset="dose"),
    "grouped, standard": on_grouped("arm", standard=rates_by("t")),
    "grouped, excess": on_grouped("t + arm", standard=rates_by("sex"), risk="excess"),
    "grouped, boundary": lambda: ips.fit(grouped(no_deaths_in_c()), "t + arm", **COUNTS),
    "grouped, no exposure": lambda: ips.fit(grouped(), "arm + sex", deaths="deaths"),
}

COX = {
    "cox": by_cox("arm + x"),
    "cox, Breslow": by_cox("arm + x", ties="breslow", weights="share"),
    "cox, discrete": by_cox("arm", ties="discrete", weights="w"),
    "cox, marginal": by_cox("arm", ties="marginal"),
    "cox, linear": by_cox("share", risk="linear"),
    "cox, entry and strata": by_cox("x", entry="t0", strata=["arm", "sex"]),
    "cox, clusters and offset": by_cox("x", cluster="family", offset="off"),
    "cox, changing effect": by_cox("x + x:log(t)"),
    "cox, states": by_cox("on + x", states={"on": "switch"}),
    "cox, window": by_cox("x", window=(0.5, 5)),
    "cox, infinite": by_cox("arm + x", no_deaths_in_c),
    "cox, aliased": by_cox("x + I(2*x)"),
    "cox, untidy": by_cox("arm + x", untidy, entry="t0", weights="w", cluster="family", strata="sex"),
    "cox, dates": by_cox("on + x", **DATES, states={"on": "switched"}),
    "cox, dates on age": by_cox("x", **DATES, origin="born", **IN_2002_TO_2008),
    "cox, untidy dates": by_cox("x", untidy, **DATES),
    "cox, sorted rows": by_cox("arm + x", large, entry="t0"),
}

CURVES = {
    "km": by_km(),
    "km, entry and weights": by_km(entry="t0", weights="w"),
    "km, sampling weights": by_km(weights="share"),
    "km, clusters": by_km(cluster="family"),
    "km, causes": by_km(cause="why"),
    "km, untidy": by_km(untidy, entry="t0", weights="w", cause="why", cluster="family"),
    "km, dates": by_km(**DATES, **IN_2002_TO_2008),
    "km, untidy dates": by_km(untidy, **DATES),
    "km, origin": by_km(origin="t0"),
    "km, file": lambda: from_file(ips.kaplan_meier, **NUMBERS, by="arm"),
    "km, many rows": by_km(large),
}

TABULATED = {
    "tabulate": binned(keep_counts=True),
    "tabulate, entry and weights": binned(entry="t0", weights="share", closed="left"),
    "tabulate, risk sets": binned(breaks="deaths"),
    "tabulate, bands and causes": binned(bands={"x": [-1, 0, 1]}, cause="why"),
    "tabulate, untidy": binned(untidy, entry="t0", weights="w", cause="why"),
    "tabulate, two clocks": binned(**ON_AGE, states={"on": "switch"}, window=(0.5, 5)),
    "tabulate, dates": binned(**DATES, **ON_AGE_AND_YEAR, **IN_2002_TO_2008),
    "tabulate, untidy dates": binned(untidy, **DATES),
    "tabulate, census": binned(**DATES, **ON_AGE, nearest="age", initial="age", amounts="sum_assured"),
    "tabulate, file": lambda: from_file(ips.tabulate, **DATES, breaks=BREAKS, by="arm"),
    "tabulate, many rows": binned(large, **DATES, **ON_AGE_AND_YEAR),
}

RAKED = {
    "ipf": lambda: raked(draws(9).uniform(1, 9, (4, 5)), "a", "b"),
    "ipf, three ways": lambda: raked(draws(9).uniform(1, 9, (4, 3, 5)), "ab", "bc", "ac"),
    "ipf, boundary": lambda: raked([[1, 1], [0, 1]], "a", "b", truth=[[3, 0], [0, 2]]),
    "ipf, infeasible": lambda: raked([[1, 1], [0, 1]], "a", "b", truth=[[1, 0], [3, 2]]),
    "ipf, iteration limit": lambda: raked(draws(9).lognormal(0, 2, (4, 5)), "a", "b", max_iterations=2),
    "ipf, chain": lambda: raked(np.eye(60) + np.eye(60, k=1), "a", "b"),
    "ipf, huge range": lambda: raked(10.0 ** draws(9).randint(-90, 90, (3, 3)), "a", "b"),
    "ipf, threads": lambda: raked(draws(9).uniform(1, 9, (33, 32, 32, 32)), "ab", "cd", "bc"),
}

SMOOTHED = {
    "smooth": lambda: ips.smooth(mortality().sum("year"), penalty=100),
    "smooth, REML": lambda: ips.smooth(mortality().sum("year"), extrapolate={"age": 85}),
    "smooth, groups": lambda: ips.smooth(mortality().isel(year=slice(3)), criterion="aic"),
    "smooth, surface": lambda: ips.smooth(mortality(), ["age", "year"], penalty={"age": 100, "year": 10}),
    "smooth, law": lambda: ips.smooth(mortality().sum("year"), law="gompertz"),
    "smooth, amounts": lambda: ips.smooth(cube(amounts="sum_assured").sum(["arm", "sex"]), penalty=10),
}

ROUTES = CUBES | RECORDS | COX | CURVES | TABULATED | RAKED | SMOOTHED
