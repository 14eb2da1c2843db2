import numpy as np
import pytest
from scipy import stats

import ipfsurv as ips
from tests.helpers import close, simulated

OPTIONS = {"time": "t", "event": "e", "breaks": [0, 2, 5, 12]}


@pytest.fixture
def records():
    return simulated(np.random.default_rng(3), 500)


def test_models_that_are_not_nested_are_refused(collapsed):
    fits = ips.fit(collapsed, "time + match"), ips.fit(collapsed, "time*donor")
    with pytest.raises(ips.ModelError, match="not nested"):
        ips.compare(*fits)
    assert "lr" not in ips.compare(*fits, test=False)


def test_other_data_are_refused(kidney, collapsed, records):
    swapped = kidney.assign_coords(donor=["LRD", "Cad"])
    for other in (collapsed, swapped, kidney.assign(exposure=kidney.exposure * 1.001)):
        with pytest.raises(ips.ModelError, match="same data"):
            ips.compare(ips.fit(kidney, "time"), ips.fit(other, "time + donor"))
    small = ips.fit(records, "t + x", **OPTIONS)
    changes = [(records[1:], {}), (records.assign(x=records.z), {}), (records, {"breaks": [0, 3, 5, 12]})]
    for data, options in [*changes, (records, {"weights": "w"}), (records, {"offset": "off"})]:
        with pytest.raises(ips.ModelError, match="same data"):
            ips.compare(small, ips.fit(data, "t + x + g", **OPTIONS | options))
    cox = [ips.cox(records, "x", time="t", event="e", ties=ties) for ties in ("efron", "breslow")]
    for pair in (cox, (small, cox[0])):
        with pytest.raises(ips.ModelError, match="same data"):
            ips.compare(*pair)


def test_order_of_rows_axes_and_arguments_is_immaterial(kidney, records):
    table = ips.compare(
        ips.fit(kidney.transpose().isel(match=[4, 2, 0, 1, 3]), "time + donor"), ips.fit(kidney, "time")
    )
    assert table["against"].iloc[0] == "time"
    assert len(ips.compare(ips.fit(records, "t", **OPTIONS), ips.fit(records[::-1], "t + x", **OPTIONS))) == 2
    assert (
        len(ips.compare(ips.fit(records, "t + g", **OPTIONS), ips.fit(ips.tabulate(records, **OPTIONS, by="g"), "t")))
        == 2
    )


def test_across_methods_and_from_a_line_to_its_spline(records):
    models = ["t", "t + g", "t + g + x", "t + g + bs(x, df=5)"]
    table = ips.compare([ips.fit(records, model, **OPTIONS) for model in models])
    assert list(table["against"][1:]) == models[:-1] and list(table["lr_df"][1:]) == [2, 1, 4]
    close(table["lr"][1:], 2 * np.diff(table["loglik"]))
    with pytest.raises(ips.ModelError, match="not nested"):
        ips.compare(ips.fit(records, "t + exp(x)", **OPTIONS), ips.fit(records, "t + poly(x, 2)", **OPTIONS))


def test_overdispersion_gives_an_f_test(collapsed):
    small, large = (
        ips.fit(collapsed, model, dispersion="deviance") for model in ("time + donor", "time + donor + match")
    )
    statistic = (small.g2 - large.g2) / 2 / (large.g2 / large.df)
    close(ips.compare(small, large)["lr_p_value"].iloc[1], stats.f.sf(statistic, 2, large.df))


def test_drop_terms(collapsed, records):
    table = ips.drop_terms(ips.fit(collapsed, "time + match*donor"))
    assert list(table.index) == ["time", "match:donor"]
    close(table.loc["match:donor", ["lr", "lr_df", "g2"]], [7.5008, 2, 35.5181], 1e-5)
    for fit, options in ((ips.fit, OPTIONS), (ips.cox, {"time": "t", "event": "e"})):
        table = ips.drop_terms(fit(records, "x*g + z", **options))
        close(table["loglik"], [fit(records, model, **options).loglik for model in ("x*g", "x + g + z")])


@pytest.mark.parametrize("direction", ["backward", "forward", "both"])
@pytest.mark.parametrize("criterion", ["lr", "aic"])
def test_selection_ends_at_model_b(collapsed, direction, criterion):
    found = ips.select(collapsed, direction=direction, criterion=criterion)
    assert found.model == "time + donor*match" and found.path["model"].iloc[-1] == found.model
    close(found.fit.g2, 28.0172, 1e-5)
    assert found.model in repr(found)


def test_forced_terms_bic_and_progress(collapsed, capsys):
    assert ips.select(collapsed, criterion="bic").fit.df > 20
    assert "donor*time" in ips.select(collapsed, criterion="bic", keep="time:donor", progress=True).model
    assert "Selecting" in capsys.readouterr().err
    with pytest.raises(ips.ModelError, match="not in the largest model"):
        ips.select(collapsed, "time + donor", keep="match")


def test_selection_on_records_keeps_one_set_of_rows(records):
    records.loc[:9, "z"] = np.nan
    with pytest.warns(ips.DataWarning, match="10 rows with 'z' missing"):
        found = ips.select(records, "t + x + h + z", keep="t", criterion="bic", **OPTIONS)
    assert found.model == "t + x"
    close(found.fit.coefficients(), ips.fit(records[10:], "t + x", **OPTIONS).coefficients(), 1e-5)


@pytest.mark.parametrize("df", [4, 6, 9])
def test_spline_columns_that_are_flat_at_their_median(df):
    records = simulated(np.random.default_rng(df), 2000)
    line, spline = (ips.fit(records, model, **OPTIONS) for model in ("t + x", f"t + bs(x, df={df})"))
    assert ips.compare(line, spline)["lr_df"].iloc[1] == df - 1
    assert spline._inner.coding.numerics[0].scale.min() > 1e-3
