"""The command's words for advice that only Python could follow. `wording.py` finds the flags of options."""

_REREAD = "See how it is read with ipfsurv read; --date-format and --na may help."

ADVICE = {
    # Making and reshaping a cube
    r"Convert it with pandas\.to_datetime, or read the file with read_table\.": _REREAD,
    r"convert it with pandas\.to_datetime, or read the file with read_table\.": "give their --date-format.",
    r"Build the cube with from_life_table, or with tabulate\(.*?\)": "Give --entered, or use tabulate --keep-counts",
    r"Build one with tabulate, from_counts or from_life_table": "Make one with ipfsurv tabulate",
    r"Make a cube with from_counts or tabulate, and give that to fit,": "Fit without --rows, and",
    r"(?<=For IPF, )make a cube with from_counts": "leave out --rows, --offset and --cluster",
    r"Make a cube with from_counts": "Leave out --rows",
    r"from counts or raw rows, use from_counts": "give --counts or --count-rows",
    r"is a stored cube: open it with open_cube": "is a stored cube: write its cells with ipfsurv tabulate -o cells.csv",
    r"Read a table with read_table": "See a table with ipfsurv read",
    r"cube\.sel\(.*?=slice\(\.\.\.\)\)|cube\.sel\b": "--where",
    r"Use cube\.sortby\(.*?\)": "Sort the table by it",
    r"Merge them with a dict: \{'new': \[old, old\]\}": "Merge them with --collapse NAME=NEW@OLD,OLD",
    r"(?<=with )collapse\b": "--collapse",
    r"fill the gap with smooth": "fill the gap with --smooth",
    r"Pass level=None, or collapse": "Merge intervals with --collapse",
    r"(?<=Leave out the amounts): cube\[\[.*?\]\]": " (--amounts)",
    r"give them to tabulate or fit as": "give them as",
    r"a list such as \[0, 1, 5, inf\]": "a list such as 0,1,5,inf",
    r"a start \(or None\) and a later end, like .*": "START,END in order, like 0,10 or 2015-01-01,2020-01-01.",
    r"it takes no scales, states or window": "it takes no --scale, --state or --window",
    r"no entry, scales, states, cause, window or 'deaths'": (
        "no --entry, --scale, --state, --cause, --window or --breaks deaths"
    ),
    # Standards
    r", keep only them in the standard, with standard\.sel\(.*?\.values\)": ", keep only them in the standard's file",
    r"from_rates\(nearest=True\) \(--standard-nearest\)": "--standard-nearest",
    r"from_rates\(issue_age=\)": "--standard-issue-age",
    r"use from_rates with per=1000": "give --standard-per 1000",
    r"Convert it with from_rates\(table, q=, time=, end=\)": "Name its column with --standard-q",
    r"say so with \.rename\('hazard'\)": "name their column with --standard-rate",
    r"remove the mark with \.drop_attrs\(deep=False\)": "write it as a table, and give that",
    r"(?<=credibility must be a chance and a relative error, such as )\(0\.9, 0\.05\)": "0.9,0.05",
    # Life tables
    r"smooth\(law=, extrapolate=\)": "--law and --extrapolate",
    r"Give one each, or a dict by age": "Give each as --ax AGE=YEARS",
    r"The coordinate `exact_age`": "The column exact_age",
    # Fits
    r"Use fit\.cells\(\) for this model": "Write the cells with -o FILE.xlsx for this model",
    r"Leave out those in fit\.aliased": "Leave out those that --json lists as aliased",
    r"fit\(cube, model, time=\.\.\.\)": "--time",
    r"coefficients\(reference=\)": "--reference",
    r"ask for coefficients\(\) to see them": "write them with -o FILE.csv",
    r"Use coefficients\(\), loglik, compare\(\), residuals\('martingale'\) and curves\(at=\.\.\.\)": (
        "Use the coefficients, ipfsurv compare, --residuals martingale and --times"
    ),
    r"\bcoefficients\(\)": "the coefficients",
    r"bootstrap_test\(\) \(--bootstrap\)": "--bootstrap",
    r"survival\(times, at=\.\.\.\)": "--times and --at",
    r"weights= names a column of average_over=": "--average-weights names a column of --average-over",
    r"Make a factor with many levels strata=, or use fit": "Give a factor with many levels as --strata, or use fit",
    r"Give kaplan_meier their column": "Give their column",
    r"Call kaplan_meier again": "Run it again",
    r"the log-rank test is left to log_rank": "the log-rank test is given only with --rho 0",
    r"read mean_events, and not survival": "read --mean-events, and not survival",
    # Raking and reports
    r"or use rake_weights": "or use ipfsurv weights",
    r"`forced_zeros` lists them": "--json lists them",
    r"Draw it with plot_survival\(.*?\)\), or fit": "Fit",
    r", or plot_schoenfeld": "",
    r" (Choose a margin with over=|Use plot_\w+)\.": "",
}
"""By regular expression, in the order in which they are tried."""
