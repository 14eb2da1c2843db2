"""For testing your own IPF, raking or hazard code: Hypothesis strategies, and assertions. Needs the extra "testing"."""

from ipfsurv.errors import require

require("hypothesis", "testing", "ipfsurv.testing")

from ipfsurv.testing.assertions import assert_interactions_kept, assert_margins_match  # noqa: E402
from ipfsurv.testing.raking import raking_problems  # noqa: E402
from ipfsurv.testing.strategies import cubes, models, records  # noqa: E402

__all__ = ["assert_interactions_kept", "assert_margins_match", "cubes", "models", "raking_problems", "records"]
