"""Survival data as a table of deaths and exposure.

Names load on first use, so that importing the package does not import the numerical stack.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "errors": "IpfsurvError DataError ModelError SizeError MissingExtraError "
    "IpfsurvWarning DataWarning EstimateWarning ConvergenceWarning",
    "io.read": "read_table",
    "datasets": "load_dataset",
    "cube.hmd": "read_hmd",
    "cube.tables": "from_counts from_life_table",
    "cube.tabulate": "tabulate",
    "cube.reshape": "collapse combine",
    "cube.ledger": "ledger",
    "cube.rates": "rates smr",
    "cube.storage": "open_cube save_cube",
    "models.raking": "ipf",
    "models.fitting": "fit",
    "models.comparison": "compare",
    "models.selection": "drop_terms select",
    "models.cox.fitting": "compare_ties cox",
    "actuarial.smoothing": "smooth",
    "actuarial.life_tables": "life_table",
    "actuarial.follow_up": "follow_up_table",
    "actuarial.graduation": "graduation_tests",
}
_MODULE_OF = {name: module for module, names in _HOMES.items() for name in names.split()}
__all__ = sorted(_MODULE_OF)  # noqa: PLE0605


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'ipfsurv' has no attribute {name!r}")
    return getattr(import_module(f"ipfsurv.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
