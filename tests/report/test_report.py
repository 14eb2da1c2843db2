import base64
import re
import warnings
from concurrent.futures import ThreadPoolExecutor
from html import unescape
from itertools import pairwise

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import ipfsurv as ips
from tests.helpers import close, quiet, simulated

HOSTILE = ["<script>alert(1)</script>", r"$\nope{$", "_hidden [bold]x\x1b[31m", "漢字 " + "long " * 40]
OPTIONS = {"time": "t", "event": "e"}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture
def records():
    table = simulated(np.random.default_rng(0), 400)
    return table.assign(**{"<b>$^$": np.resize(HOSTILE, 400), "many": [f"group number {i % 50}" for i in range(400)]})


def page_of(result, tmp_path, **options):
    ips.write_report(result, tmp_path / "r.html", **options)
    return (tmp_path / "r.html").read_text("utf-8")


def test_survival_is_drawn_over_the_life_table(collapsed):
    fit, given = ips.fit(collapsed, "time + donor*match"), pyplot.subplots()[1]
    assert ips.plot_survival(fit, log=True, ax=given) is given
    line, points = given.lines[0], given.lines[6]
    close(line.get_ydata(), fit.survival(line.get_xdata())[0, 0])
    close(points.get_ydata(), ips.follow_up_table(collapsed).survival[0, 0])
    assert (given.get_xlabel(), given.get_ylabel(), given.get_yscale()) == ("time", "Survival", "log")
    assert given.get_legend().get_texts()[0].get_text() == "Cad, 0-2"


def test_plots_show_the_results_own_numbers(collapsed, leukemia):
    fit, cox = ips.fit(collapsed, "time + donor*match"), ips.cox(leukemia, "placebo", time="weeks", event="relapse")
    close(ips.plot_hazard(fit).lines[0].get_ydata()[:-1], fit.hazard[0, 0])
    close(ips.plot_ratios(fit).lines[1].get_xdata(), fit.coefficients().filter(regex="donor|match", axis=0)["ratio"])
    close(ips.plot_u_terms(fit).lines[1].get_xdata()[:2], fit.u_terms["donor"])
    close(ips.plot_deviates(fit).images[0].get_array(), fit.residuals("freeman-tukey").values.reshape(6, 5))
    close(ips.plot_schoenfeld(cox).lines[0].get_ydata().mean(), cox.coefficients().iloc[0, 0], 1e-6)
    smoothed = ips.smooth(collapsed.sum("match"), penalty=1)
    close(ips.plot_smoothed(smoothed, at={"donor": "LRD"}).lines[0].get_ydata(), smoothed.hazard[1])
    with pytest.raises(ips.ModelError, match="result of cox"):
        ips.plot_schoenfeld(fit)


def test_fifty_groups_stay_legible(records):
    with quiet():
        fit = ips.fit(records, "t + many", **OPTIONS, breaks=3)
    assert len(ips.plot_survival(fit).get_legend().get_texts()) == 7
    for ax in (ips.plot_ratios(fit), ips.plot_deviates(fit)):
        ax.figure.canvas.draw()
        boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
        assert len(boxes) >= 49 and not any(a.overlaps(b) for a, b in pairwise(boxes))


@pytest.mark.parametrize("kind", ["fit", "cox", "smooth"])
def test_labels_stay_text(records, kind, tmp_path):
    cube = ips.tabulate(records, **OPTIONS, breaks=[0, 1, 2, 4, 12], by=["<b>$^$"])
    result = {
        "fit": lambda: ips.fit(cube, "t + `<b>$^$`"),
        "cox": lambda: ips.cox(records, "`<b>$^$`", **OPTIONS),
        "smooth": lambda: ips.smooth(cube),
    }[kind]()
    page = page_of(result, tmp_path, command="echo '<i>'", warnings=["<u>"])
    for html in (page, result._repr_html_()):
        assert not re.search("<script|<b>[$]|<i>'|<u>|\x1b", html) and HOSTILE[0] in unescape(html)
    assert "\x1b" not in repr(result) and "Not shown" not in page and not pyplot.get_fignums()
    assert not re.search(r"""(src|href)=["'](?!data:)|url\(|@import""", page)
    pictures = "".join(base64.b64decode(found).decode() for found in re.findall('base64,([^"]+)', page))
    assert HOSTILE[1] in pictures and "_hidden" in pictures and "<script" not in pictures


def test_every_kind_of_result_has_a_report(records, kidney, tmp_path):
    with quiet():
        smoothed = ips.smooth(kidney, ["time", "match"], penalty=30, extrapolate={"time": 1800})
        results = [
            ips.fit(records, "t*x + g", **OPTIONS, breaks=[0, 2, np.inf]),
            ips.fit(records, "t + g", **OPTIONS, breaks="deaths"),
            ips.fit(records, "h*t + many", **OPTIONS, breaks=2, cause="h"),
            ips.fit(kidney.sum("time"), "1"),
            ips.cox(records.assign(k=1), "x + k + x:log(t)", **OPTIONS, strata="h"),
            smoothed,
            ips.life_table(smoothed),
            ips.follow_up_table(kidney),
            ips.ipf(kidney.exposure, [kidney.deaths.sum("time")]),
        ]
    page = page_of(results, tmp_path, title="Everything")
    assert page.count("<h2>") >= len(results) and page.count("<img") > 15
    assert len(re.findall("Not shown", page)) <= 1


def test_reports_from_threads_are_alike_and_change_nothing_else(collapsed, tmp_path):
    fit = ips.fit(collapsed.sum("match"), "time + donor")
    before = list(warnings.filters), dict(matplotlib.rcParams), pyplot.get_fignums()
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda name: ips.write_report(fit, tmp_path / name), "ab"))
    assert (tmp_path / "a").read_text() == (tmp_path / "b").read_text()
    assert (list(warnings.filters), dict(matplotlib.rcParams), pyplot.get_fignums()) == before
