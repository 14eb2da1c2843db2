"""Every leukemia, divorce and pharynx figure."""

import pandas as pd
import pytest

import ipfsurv as ips
from tests.helpers import as_printed, close

WEEKS = {"time": "weeks", "event": "relapse"}


@pytest.mark.parametrize(
    ("ties", "figures", "words"),
    [
        ("breslow", "1.509191 0.409564 172.7592", "SAS: BRESLOW; R: breslow"),
        ("efron", "1.572125 0.412397 170.0168", "Hazard ratios"),
        ("discrete", "1.628244 0.433131 149.0862", "Odds ratios"),
        ("marginal", "1.598191 0.421647 148.8240", "SAS: EXACT"),
    ],
)
def test_leukemia(leukemia, ties, figures, words):
    fit = ips.cox(leukemia, "placebo", **WEEKS, ties=ties)
    as_printed([*fit.coefficients().iloc[0, :2], fit.deviance], figures)
    assert words in repr(fit) and "76.7% of them tied" in repr(fit)
    close(
        ips.compare_ties(leukemia, "placebo", **WEEKS).coefficients().loc[("placebo", ties)], fit.coefficients().iloc[0]
    )


@pytest.mark.parametrize(
    ("ties", "deviances", "df", "x", "xt"),
    [
        ("breslow", "42.8453 27.6344 27.6167", [17, 16, 15], "1.50919 0.40956", "1.51486 0.41450 -0.008135 0.06128"),
        ("discrete", "46.5428 30.2905 30.2789", [29, 28, 27], "1.62824 0.43313", "1.62865 0.43180 0.007469 0.06933"),
    ],
)
def test_whiteheads_table_3(leukemia, ties, deviances, df, x, xt):
    fits = [ips.cox(leukemia, model, **WEEKS, ties=ties) for model in ("placebo", "placebo + placebo:I(weeks - 10)")]
    as_printed(fits[0].coefficients().iloc[:, :2], x)
    as_printed(fits[1].coefficients().iloc[:, :2], xt)
    form = fits[1].poisson_form()
    as_printed(form.table["deviance"], deviances)
    assert list(form.table["df"]) == df and fits[0].poisson_form().df == df[1]
    close(fits[0].poisson_form().deviance, form.table["deviance"].iloc[1])
    close(
        ips.cox(leukemia, "placebo + I(placebo * (weeks - 10))", **WEEKS, ties=ties).coefficients(),
        fits[1].coefficients(),
    )


def test_baselines(leukemia):
    breslow, discrete = (ips.cox(leukemia, "placebo", **WEEKS, ties=ties) for ties in ("breslow", "discrete"))
    at_zero = ".9829 .9647 .9549 .9347 .9127 .8771 .8649 .8170 .8012 .7693 .7310 .7071 .6832 .6559 .6287 .5550 .4589"
    whitehead = ".9844 .9677 .9588 .9401 .9198 .8862 .8749 .8293 .8146 .7844 .7477 .7249 .7022 .6760 .6498 .5748 .4735"
    at_mean = ".9640 .9264 .9065 .8661 .8235 .7566 .7344 .6506 .6241 .5724 .5135 .4785 .4447 .4078 .3727 .2859 .1908"
    as_printed(breslow.baseline_survival(), at_zero)
    as_printed(discrete.baseline_survival(at="zero"), whitehead)
    as_printed(discrete.survival(at={"placebo": 0}), whitehead)
    as_printed(breslow.baseline_survival(at="means"), at_mean)
    as_printed(breslow.survival(at=pd.DataFrame({"placebo": [0.5]})), at_mean)


@pytest.mark.parametrize(
    ("time", "ties", "figures"),
    [
        ("years", "breslow", ".094231 .183649 .229330 .04718 .07974 .07929 15669.975"),
        ("years", "efron", ".094261 .183673 .229358 .04718 .07974 .07929 15669.803"),
        ("years", "discrete", ".094247 .183682 .229370 .04718 .07975 .07930 15428.347"),
        ("years", "marginal", ".094261 .183673 .229358 .04718 .07974 .07929 15428.346"),
        ("decade", "breslow", ".047928 .076743 .223493 .04754 .07913 .07880 16131.515"),
        ("decade", "efron", ".052542 .081701 .243699 .04739 .07914 .07881 15964.364"),
        ("decade", "discrete", ".056803 .091776 .267033 .05164 .08664 .08660 5831.447"),
        ("decade", "marginal", ".052715 .081978 .244464 .04745 .07925 .07894 5831.605"),
    ],
)
def test_divorce(shared_file, time, ties, figures):
    fit = ips.cox(
        ips.read_table(shared_file("divorce.csv")), "heduc + heblack + mixed", time=time, event="div", ties=ties
    )
    as_printed([*fit.coefficients()["estimate"], *fit.coefficients()["se"], fit.deviance], figures)
    close([fit.aic - fit.deviance, fit.bic - fit.deviance], [6, 3 * 6.939253946])


def test_pharynx(shared_file):
    data = ips.read_table(shared_file("pharynx.csv")).query("COND != 9")
    model, options = "I(minimum(COND, 3) - 1) + I(T_STAGE == 4) + I(N_STAGE == 3)", {"time": "TIME", "event": "STATUS"}
    fit = ips.cox(data, model, **options, ties="breslow")
    as_printed([*fit.coefficients()["estimate"], fit.loglik], "0.956138 0.455962 0.327838 -629.062")
    linear = ips.cox(data, model, **options, ties="breslow", risk="linear")
    as_printed(
        [*linear.coefficients().iloc[:, :2].T.values.flat, linear.loglik],
        "3.1495 1.0942 0.7898 0.991 0.507 0.424 -627.137",
    )
    paper, default = fit.convexity_test(lowest=57, highest=35), fit.convexity_test()
    as_printed([paper.statistic, paper.p_value, default.statistic], "-2.2775 0.0114 -1.3099")
    assert (default.lowest, default.highest, default.members.sum()) == (57, 50, 107) and "57 lowest" in repr(default)
    with pytest.warns(ips.EstimateWarning, match="would split tied risks, so 57"):
        assert fit.convexity_test(lowest=48).lowest == 57
