"""A message from the command names flags, never Python."""

import ast
import re
from pathlib import Path

import pytest

import ipfsurv as ips
from ipfsurv.cli.wording import ADVICE, Wording
from tests.cli.parsers import PARSERS

PACKAGE = Path(ips.__file__).parent
FUNCTIONS = [name for name in ips.__all__ if "_" in name and name.islower()]
PYTHON = re.compile(
    r"(?<![\w-])(?!df=)[a-z_]+=(?![A-Z])|[a-z]\(\)|\b(cube|fit|standard|pandas)\.[a-z_]{3,}| \.[a-z_]+\("
    rf"|\b({'|'.join(FUNCTIONS)})\b|\bDataFrame|\bDataArray|\bdict\b"
)
ONLY_FROM_PYTHON = (
    *("Expected a", "Expected X as", "Dask DataFrame", "a dict", "DataArray", "or a DataFrame", "counts.unstack()"),
    *("compare_ties fits", "drop_terms takes", "restricted_mean takes", "ledger takes", "weights.to_numpy()"),
    "Tabulate all with",
    "over= is by",
    "over= takes",
    "cox or kaplan_meier",
    "graduation_tests or smooth",
)
"""Messages about objects or calls that the command never hands to the library."""


def texts(node):
    """Each text in the code, with X for what is filled in; but not docstrings."""
    if isinstance(node, ast.JoinedStr):
        yield "".join(part.value if isinstance(part, ast.Constant) else "'X'" for part in node.values)
    elif isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.value
    elif not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
        for child in ast.iter_child_nodes(node):
            yield from texts(child)


@pytest.fixture(scope="module")
def messages():
    paths = [path for path in PACKAGE.rglob("*.py") if path.parent.name not in ("cli", "testing")]
    found = {text for path in paths for text in texts(ast.parse(path.read_text("utf-8")))}
    return sorted(text for text in found if text.count(" ") > 1 and "<" not in text)


def test_no_message_of_the_package_leaks_python(messages):
    wordings = [Wording(parser) for parser in PARSERS.values()]
    flags = {flag for parser in PARSERS.values() for flag in parser._option_string_actions}

    def is_plain(text):
        return not PYTHON.search(text) and set(re.findall(r"--[a-z][a-z-]+", text)) <= flags

    suspects = [text for text in messages if not is_plain(text)]
    reachable = [text for text in suspects if not any(part in text.replace("'X'", "X") for part in ONLY_FROM_PYTHON)]
    assert len(reachable) > 100
    leaks = [text for text in reachable if not any(is_plain(wording(text)) for wording in wordings)]
    assert not leaks, "\n".join(["Reword these, or add them to ADVICE in cli/wording.py:", *leaks])


def test_all_advice_is_for_a_message_that_exists(messages):
    whole = "\n".join(messages)
    assert [old for old in ADVICE if not re.search(old, whole)] == []


@pytest.mark.parametrize(
    ("command", "library", "said"),
    [
        ("fit", "Pass missing='raise' to refuse.", "Pass --missing raise to refuse."),
        ("fit", "Use scales=, bands= or breaks=.", "Use --scale, --band or --breaks."),
        ("fit", "Set event_values=0 (--event-values 0).", "Set --event-values 0."),
        ("fit", "Pass text=['a b', 'c'] (--text).", "Pass --text 'a b',c."),
        ("fit", "Raise max_iterations.", "Raise --max-iterations."),
        ("read", "day_first=True or day_first=False (--day-first or --month-first)", "--day-first or --month-first"),
        ("read", "with decimal='.' or decimal=',' (--decimal).", "with --decimal . or --decimal ,."),
        ("compare", "with test=False (--no-test).", "with --no-test."),
        ("lifetable", "give per=1000 (--standard-per).", "give --per 1000."),
    ],
)
def test_options_become_flags(command, library, said):
    wording = Wording(PARSERS[command])
    assert wording(library) == said == wording(said)


@pytest.mark.parametrize(
    "text",
    [
        "Column 'breaks=3' has \"missing='raise'\", 'max_iterations' and 'cube.sel'.",
        "Cannot read data/time=5/fit_from.csv or header_row.csv.",
        "There is no target for sex='female', time=40 or level=3.",
        "Exposure runs out at (time=30), (sex='female', cause='a (b)') and (age=78).",
        "9 rows outside --where start=4",
        "bs(x, order=3) + event_values",
    ],
)
def test_the_users_text_stays(text):
    typed = ["--model", "bs(x, order=3) + event_values"]
    assert Wording(PARSERS["lifetable"], typed)(text) == text


def test_errors_warnings_and_notes_are_reworded_only_under_the_command(run):
    ips.load_dataset("leukemia").assign(x=[None, *range(41)]).to_csv("gap.csv", index=False)
    line = "cox gap.csv --time weeks --event relapse --model x"
    assert "Pass --missing raise" in run(f"{line} --json")["warnings"][0]
    assert "with --missing drop." in run(f"{line} --missing raise", 2)
    assert "Give --breaks: a list such as 0,1,5,inf" in run("fit leukemia --model placebo", 2)
    assert "as --header-row says" in run("read gap.csv --header-row 1")
    with pytest.warns(ips.DataWarning, match="missing='raise'"):
        ips.cox(ips.read_table("gap.csv"), "x", time="weeks", event="relapse")


def test_a_standards_options_are_its_own_flags(run):
    Path("q.csv").write_text("age,qx\n60,12\n61,14\n")
    assert "--standard-per 1000" in run("rates valve --standard q.csv", 2)


def test_a_report_has_a_title_and_says_each_note_once_in_flags(run):
    line = "fit leukemia --breaks 0,10,35 --model 'weeks + placebo' --method newton --max-iterations 1"
    assert "Add --report" in run(f"{line} --title Trial", 2)
    run(f"{line} --title 'The <b> trial' --report trial.html", 3)
    page = Path("trial.html").read_text("utf-8")
    assert "<h1>The &lt;b&gt; trial</h1>" in page
    assert "max_iterations" not in page
    assert page.split("To reproduce")[0].count("--max-iterations") == 1
