from pathlib import Path

import ipfsurv as ips


def test_read_accounts_for_every_line(run):
    lines = [
        "Deaths by age",
        "sex;age;2019;2020",
        "m;<1;112;123",
        ";1+;3134;3245",
        "Total;;3246;3368",
        "",
        "Source: us",
    ]
    Path("t.csv").write_text("\n".join(lines))
    found = run("read t.csv --wide year --value n --json -o clean.csv")
    assert [(row["line"], row["reason"][:7]) for row in found["left_out"]] == [
        (1, "above t"),
        (5, "a total"),
        (7, "below t"),
    ]
    assert [row["type"] for row in found["columns"]] == ["text", "ordered levels", "whole number", "whole number"]
    assert ips.read_table("clean.csv").values.tolist()[2] == ["m", "1+", 2019, 3134]
    assert "line 2: the fullest row" in run("read t.csv") and "no column 'n'" in run("read t.csv --columns n", 2)


def test_deaths_by_cause_and_population_in_two_wide_files(run):
    Path("d.csv").write_text("age,cause,2019,2020\n0-49,a,1,2\n0-49,b,3,5\n50+,a,7,9\n50+,b,11,13\n")
    Path("p.csv").write_text("Age,2019,2020\n0-49,500,510\n50+,300,330\n")
    options = "--wide year --deaths n --exposure people --time age --cause cause --by year"
    run(f"tabulate d.csv p.csv {options} -o c.nc")
    cube = ips.open_cube("c.nc")
    assert (cube.deaths.sum(), cube.exposure.sum(), cube.deaths.dims) == (51, 1640, ("cause", "year", "age"))
    assert "--exposure" in run("tabulate d.csv p.csv --deaths n", 2)


def test_a_shared_population_is_noticed_in_a_column_that_was_not_named(run):
    Path("t.csv").write_text("year,cause,n,people\n1,a,5,901\n1,b,7,901\n2,a,4,923\n2,b,9,923\n")
    line = "tabulate t.csv --deaths n --exposure people --by year --json"
    assert "'people'" in run(line)["warnings"][0]
    assert sum(cell["exposure"] for cell in run(f"{line} --cause cause")["cells"] if cell["cause"] == "a") == 1824
