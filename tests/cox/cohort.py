"""An invented cohort with dates, and R's answers about it (see cox_answers.R)."""

import json
from pathlib import Path

import pandas as pd

R = json.loads((Path(__file__).parents[1] / "oracle" / "cox_answers.json").read_text())
DATES = ["born", "entered", "ended", "treated", "relapsed"]
COHORT = pd.DataFrame(R["records"]).astype(dict.fromkeys(DATES, "datetime64[us]"))
DATED = {"time": "ended", "event": "died", "entry": "entered"}
