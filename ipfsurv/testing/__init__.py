"""For testing your own IPF, raking or hazard code: a check, strategies and assertions. It needs the extra "testing"."""

from ipfsurv.errors import require

require("hypothesis", "testing", "ipfsurv.testing")

from ipfsurv.testing.assertions import assert_interactions_kept, assert_margins_match  # noqa: E402
from ipfsurv.testing.checking import check_ipf  # noqa: E402
from ipfsurv.testing.raking import raking_problems  # noqa: E402
from ipfsurv.testing.strategies import cubes, models, records  # noqa: E402

__all__ = [
    "assert_interactions_kept",
    "assert_margins_match",
    "check_ipf",
    "cubes",
    "models",
    "raking_problems",
    "records",
]
