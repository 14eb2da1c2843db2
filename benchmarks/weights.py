"""Survey weights for a million respondents."""

import numpy as np
import pandas as pd

import ipfsurv as ips
from benchmarks.measure import Peer, R, Section, extra_memory, median, timed

LEVELS = (2, 7, 9, 5, 4, 3, 6, 2, 5, 4)


def sample(levels: tuple[int, ...] = LEVELS, count: int = 1_000_000) -> tuple[pd.DataFrame, dict[str, pd.Series]]:
    """Each variable's codes, which share a trait, and the counts of a population that has more of that trait."""
    rng = np.random.default_rng(18)
    trait, codes, targets = rng.normal(size=count), {}, {}
    for number, size in enumerate(levels):
        own = np.digitize(0.5 * trait + rng.normal(size=count), np.linspace(-1.5, 1.5, size + 1)[1:-1])
        codes[f"v{number}"], targets[f"v{number}"] = own, pd.Series(np.bincount(own, 50 * np.exp(0.4 * trait)))
    return pd.DataFrame(codes), targets


def labelled(codes: pd.DataFrame, targets: dict[str, pd.Series]) -> tuple[pd.DataFrame, dict[str, pd.Series]]:
    labels = np.array([f"level {code}" for code in range(max(LEVELS))], object)
    rows = pd.DataFrame({name: labels[own] for name, own in codes.items()})
    return rows, {name: own.set_axis(labels[own.index]) for name, own in targets.items()}


def run(rounds: int = 1) -> Section:
    work = (
        "A million respondents and ten margins of 2 to 9 levels, from a DataFrame of text to a weight for each row. R "
        "is timed on `rake` alone, with its factors and design ready. It stops sooner, once no cell moves by 1."
    )
    section, (codes, targets) = Section("Survey weights", work), sample()
    rows, margins = labelled(codes, targets)
    populations = ", ".join(
        f"data.frame({name} = factor(0:{len(own) - 1}), Freq = c({', '.join(map(repr, own.tolist()))}))"
        for name, own in targets.items()
    )
    setup = (
        "d[] <- lapply(d, function(x) factor(as.integer(x))); d$w <- 1; design <- svydesign(~1, weights = ~w, data = d)"
        f"\npopulations <- list({populations})"
    )
    call = f"raked <- suppressWarnings(rake(design, list({', '.join(f'~{name}' for name in codes)}), populations))"
    with R(codes, ["survey"], setup) as r:
        peer = Peer("R survey `rake`", r.timed(call, "weights(raked)"), 1e-3, target=20)
        ours = timed(lambda: ips.rake_weights(rows, margins), lambda weighted: weighted.weights.to_numpy())
        own = section.race("ipfsurv", ours, [peer], rounds=rounds)
    bounded = median(lambda: ips.rake_weights(rows, margins, bounds=(30, 90)), 3)
    more_rows, more_margins = labelled(*sample(LEVELS + LEVELS[:5]))
    wider = median(lambda: ips.rake_weights(more_rows, more_margins), 3)
    section.facts += [
        f"With bounds that hold {sum(bounded.answer.at_bounds):,} weights: {bounded.seconds:.3g} s.",
        f"With 15 margins, whose table would have 2,520 times the cells: {wider.seconds / own.seconds:.2g}× the time.",
        f"Extra memory: {extra_memory(lambda: ips.rake_weights(rows, margins)):.0f} MB.",
    ]
    return section
