"""Results go through pickle, as they do between processes and in caches, before and after they have been used."""

import pickle

import numpy as np
import pandas as pd
import pytest

import ipfsurv as ips
from tests.helpers import close, simulated

RECORDS = {"time": "t", "event": "e"}
BREAKS = [0, 2, 5, np.inf]


def by_age():
    age = np.arange(100)
    deaths = np.random.default_rng(0).poisson(20000 * (0.001 + np.exp(0.1 * age - 10.5)))
    rows = pd.DataFrame({"age": age, "end": age + 1, "deaths": deaths, "exposure": 20000})
    return ips.from_counts(rows, deaths="deaths", exposure="exposure", time="age", end="end")


def fitted(rows, model="t + g", **options):
    return ips.fit(rows, model, **RECORDS, breaks=BREAKS, **options)


RESULTS = {
    "cells": fitted,
    "records": lambda rows: fitted(rows, "t + ns(x, df=2)"),
    "split records": lambda rows: fitted(rows.assign(s=rows["x"].abs()), "on + x", states={"on": "s"}),
    "clusters": lambda rows: fitted(rows.assign(id=rows.index // 2), cluster="id"),
    "grouped rows": lambda rows: ips.fit(rows.query("t > 0"), "g + x", deaths="e", exposure="t"),
    "u-terms": lambda rows: fitted(rows).u_terms,
    "bootstrap": lambda rows: fitted(rows).bootstrap_test(19),
    "selection": lambda rows: ips.select(rows, "t + g", **RECORDS, breaks=BREAKS),
    "cox": lambda rows: ips.cox(rows, "x + x:t", **RECORDS, strata="g"),
    "ties": lambda rows: ips.compare_ties(rows, "x", **RECORDS),
    "kaplan_meier": lambda rows: ips.kaplan_meier(rows, **RECORDS, by="g"),
    "log-rank": lambda rows: ips.kaplan_meier(rows, **RECORDS, by="g").log_rank(),
    "ipf": lambda rows: ips.ipf(by_age()["exposure"], [by_age()["exposure"] * 2]),
    "smooth": lambda rows: ips.smooth(by_age()),
    "graduation": lambda rows: ips.graduation_tests(ips.smooth(by_age())),
}


@pytest.mark.parametrize("make", RESULTS.values(), ids=RESULTS)
def test_a_result_prints_the_same_after_pickling(make):
    result = make(simulated(np.random.default_rng(0)))
    unused = pickle.dumps(result)
    printed = str(result)
    assert str(pickle.loads(unused)) == printed
    assert str(pickle.loads(pickle.dumps(result))) == printed


def test_a_smoothing_from_age_0_gives_its_life_table_after_pickling():
    smoothed = ips.smooth(by_age())
    close(ips.life_table(pickle.loads(pickle.dumps(smoothed)))["ex"], ips.life_table(smoothed)["ex"])
