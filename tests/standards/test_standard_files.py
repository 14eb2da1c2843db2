"""The file of --standard."""

from argparse import ArgumentParser

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ipfsurv.cli.inputs.standard import standard_of
from ipfsurv.cli.options import add_standard_options
from ipfsurv.cli.parser import build_parser
from ipfsurv.standards.hazards import as_hazards

SOA = """Table Name:,Invented
Table Identity:,1
Table # ,1
"Row, Column (if applicable)->AxisName:",Age,Duration
Row\\Column,1,2
40,0.1,0.2
41,0.2,0.3
Table # ,2
"Row, Column (if applicable)->AxisName:",Age
Row\\Column,1
42,0.4
43,0.5
"""


@pytest.mark.parametrize(
    ("text", "flags", "dims", "hazards"),
    [
        ("sex,rate\nF,0.1\nM,0.2\n", [], ("sex",), [0.1, 0.2]),
        ("age,rate\n60-64,10\n65+,20\n", ["--standard-per", "1000"], ("age",), [0.01, 0.02]),
        ("age,qx,lx\n60-61,0.19,100\n62-63,0.36,81\n", [], ("age",), -np.log([0.9, 0.8])),
        ("age,age_end,mx,qx,ex_se\n60,65,0.1,0.39,1.5\n65,inf,0.2,1,1.1\n", [], ("age",), [0.1, 0.2]),
        ("age,dying\n60,0.1\n61,0.2\n", ["--standard-q", "dying"], ("age",), -np.log([0.9, 0.8])),
        (SOA, [], ("issue_age", "duration"), -np.log([[0.9, 0.8, 0.6, 0.5], [0.8, 0.7, 0.5, np.nan]])),
    ],
)
def test_tables(text, flags, dims, hazards, tmp_path):
    (tmp_path / "table.csv").write_text(text)
    parser = ArgumentParser()
    add_standard_options(parser.add_argument)
    args = build_parser().parse_args(["fit", "valve", "--model", "age"])
    standard = as_hazards(standard_of(parser.parse_args(["--standard", str(tmp_path / "table.csv"), *flags], args)))
    assert standard.dims == dims
    assert_allclose(standard, hazards)
