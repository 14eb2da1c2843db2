"""Rerun rows of Arjas and Venzon's (1988) Tables 1(b) and 2: the size and power of their test at the 10% level.

The number of replicates is the first argument; they used 1,000.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import ipfsurv as ips

REPLICATES = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
ROWS = [  # the true risk, the covariates, n (200 is half censored), β, and the published share rejected
    ("exponential", "uniform", 500, [2], 0.098),
    ("exponential", "uniform", 100, [4], 0.112),
    ("exponential", "binary", 100, [2, 1], 0.106),
    ("exponential", "binary", 200, [2, 1], 0.040),
    ("linear", "uniform", 500, [4], 0.60),
    ("linear", "uniform", 100, [16], 0.58),
    ("linear", "uniform", 200, [8], 0.35),
    ("linear", "binary", 100, [4, 1], 0.48),
]
rng = np.random.default_rng(1988)
warnings.simplefilter("ignore", ips.EstimateWarning)  # a monotone likelihood is counted out, as in the paper


def rejected(risk: str, design: str, n: int, beta: list[int]) -> float:
    z = np.linspace(0, 1, n)[:, None] if design == "uniform" else np.tile([[0, 0], [0, 1], [1, 0], [1, 1]], (n // 4, 1))
    names = ["z1", "z2"][: len(beta)]
    outcomes = []
    for _ in range(REPLICATES):
        time = rng.exponential(1 / (np.exp(z @ beta) if risk == "exponential" else 1 + z @ beta))
        end = np.median(time) if n == 200 else np.inf
        records = pd.DataFrame(z, columns=names).assign(time=np.minimum(time, end), died=time < end)
        fit = ips.cox(records, " + ".join(names), time="time", event="died")
        if fit.converged:
            outcomes.append(fit.convexity_test().p_value < 0.1)
    return float(np.mean(outcomes))


table = pd.DataFrame(ROWS, columns=["risk", "covariates", "n", "beta", "paper"])
table["here"] = [rejected(*row[:4]) for row in ROWS]
error = np.sqrt(table["paper"] * (1 - table["paper"]) * (1 / 1000 + 1 / REPLICATES))
table["z"] = (table["here"] - table["paper"]) / error
print(table.round(3).to_string(index=False))
if table["z"].abs().max() > 3:
    sys.exit("Some row differs from the paper by more than simulation error.")
print("Every row agrees within three standard errors of simulation.")
