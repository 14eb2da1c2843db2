import numpy as np
import pandas as pd

from tests.helpers import close

AGE = np.arange(60, 90)
COUNTS = pd.DataFrame({"age": AGE, "end": AGE + 1, "deaths": np.round(1e4 * np.exp(0.1 * AGE - 11)), "exposure": 1e4})
COLUMNS = "--time age --deaths deaths --exposure exposure"


def test_files_say_what_is_partial(run):
    COUNTS.to_csv("d.csv", index=False)
    assert "temporary, to age 90" in run(f"lifetable d.csv {COLUMNS} --interest 0.04 --ax 60=0.3 -o t.csv")
    table = pd.read_csv("t.csv")
    assert set(table.ex_partial_to) == set(table.temporary_to) == {90} and table.ax[0] == 0.3


def test_a_law_smooths_and_closes(run):
    COUNTS.to_csv("d.csv", index=False)
    shown = run(f"lifetable d.csv {COLUMNS} --law gompertz --close gompertz --fit-from 70 --close-by 85 -o t.csv")
    table = pd.read_csv("t.csv")
    assert "Gompertz law, from age 85" in shown and "ex_partial_to" not in table
    close(np.diff(np.log(table.mx), 2), 0, 1e-6)


def test_a_published_table(run):
    pd.DataFrame({"x": [98, 99, 100] * 2, "sex": list("FFFMMM"), "q": [400, 500, 1000, 450, 550, 1000]}).to_csv("q.csv")
    found = run("lifetable q.csv --time x --q q --per 1000 --where sex=M --json")
    close([row["qx"] for row in found["life_table"]], [0.45, 0.55, 1])
    assert "--law would have no effect" in run("lifetable q.csv --time x --q q --law makeham", 2)


def test_causes_have_a_table_of_their_own(run):
    pd.concat([COUNTS.assign(why="heart"), COUNTS.assign(why="other")]).to_csv("d.csv", index=False)
    found = run(f"lifetable d.csv {COLUMNS} --cause why --close kannisto --json")
    assert len(found["by_cause"]) == 2 * len(found["life_table"])
    close(found["by_cause"][0]["qx_by_cause"], found["life_table"][0]["qx"] / 2)
