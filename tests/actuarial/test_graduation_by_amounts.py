import numpy as np
import pytest
import xarray as xr

import ipfsurv as ips
from tests.helpers import by_age, close

AGES = np.arange(60, 90)
TRUTH = xr.DataArray(np.exp(-9.5 + 0.09 * (AGES + 0.5)), {"age": AGES})


def portfolio(rng, spread, policies=1000):
    """A year of each policy, with lognormal amounts."""
    amounts = 1e5 * rng.lognormal(0, spread, (len(AGES), policies))
    claims = rng.poisson(TRUTH.values[:, None], amounts.shape)
    cube = by_age(claims.sum(axis=1), np.full(len(AGES), policies), np.arange(60, 91))
    sums = {"deaths_amount": claims * amounts, "exposure_amount": amounts, "exposure_amount_squared": amounts**2}
    return cube.assign({name: ("age", values.sum(axis=1)) for name, values in sums.items()})


@pytest.mark.parametrize("options", [{}, {"law": "gompertz", "extrapolate": {"age": 100}}])
def test_equal_amounts_give_the_result_by_lives(options):
    cube = portfolio(np.random.default_rng(0), 0, 300)
    found, wanted = ips.smooth(cube, **options), ips.smooth(cube[["deaths", "exposure"]], **options)
    table, plain = found.to_dataset(), wanted.to_dataset()
    for name in ("hazard", "se", "residual"):
        close(table[name].fillna(0), plain[name].fillna(0), 1e-6)
    for name in ("deaths", "exposure", "expected"):
        close([table[name] / 1e5, table[f"{name}_lives"]], [plain[name]] * 2, 1e-6)
    assert found.ledger.equals(wanted.ledger) and found.cube.identical(cube)


@pytest.mark.parametrize("make", [lambda c: ips.smooth(c, penalty=100), lambda c: ips.fit(c, "gompertz(age)"), None])
def test_equal_amounts_give_the_tests_by_lives(make):
    cube = portfolio(np.random.default_rng(1), 0, 100)
    found, wanted = (
        ips.graduation_tests(c, standard=TRUTH) if make is None else ips.graduation_tests(make(c))
        for c in (cube, cube[["deaths", "exposure"]])
    )
    close(found.tests[["statistic", "p_value"]], wanted.tests[["statistic", "p_value"]], 1e-6)
    close(found.bands.iloc[:, 5:], wanted.bands, 1e-6)
    close(found.bands.iloc[:, :5], wanted.bands * [1e5, 1e5, 1, 1, 1], 1e-6)
    assert found.by_amounts and not wanted.by_amounts


def test_merged_cells_and_bands_have_the_variance_of_their_claims():
    cube = portfolio(np.random.default_rng(2), 1)
    found = ips.graduation_tests(cube, standard=TRUTH, bands=[60, 90], min_expected=100)
    excess, variance = cube.deaths_amount - TRUTH * cube.exposure_amount, TRUTH * cube.exposure_amount_squared
    certainty = (TRUTH * cube.exposure_amount).cumsum() ** 2 / variance.cumsum()
    first = slice(int((certainty < 100).sum()) + 1)
    close(found.deviations[0], excess[first].sum() / np.sqrt(variance[first].sum()))
    ratio = ips.smr(cube, TRUTH)
    for name in ("expected", "ratio", "lower", "upper", "ratio_lives", "upper_lives"):
        close(found.bands[name].item(), ratio[name].item())


def test_limits_cover_with_lognormal_amounts():
    rng, covered = np.random.default_rng(3), []
    for _ in range(100):
        found = ips.smooth(portfolio(rng, 1, 400), law="gompertz")
        covered.append(abs(np.log(found.hazard.values / TRUTH.values)) < 1.96 * found.se.values)
    assert 0.91 < np.mean(covered) < 0.99
