"""How a spreadsheet shows a column of numbers. The cells keep every digit."""

import re
from dataclasses import dataclass

import numpy as np

_QUANTITY = re.compile(
    r"(deaths|exposure|rows|records|respondents|count|observed|actual|expected|entered|withdrawn|censored|at_risk"
    r"|deaths_so_far|claims|amount|fitted|target|before|after|population|[lLdT]x)(_\w+)?"
)
"""Only these whole numbers get separators, since any other may be a year or an id."""
_MOST_DECIMALS = 8
_TYPED_DECIMALS = 6
"""Numbers with no more decimals than this were typed or rounded, and are shown in full."""
_SCIENTIFIC = "0.000E+00"
_PROBABILITY = '[<0.0001]"<0.0001";0.0000'


@dataclass(frozen=True)
class NumberFormat:
    decimals: int
    separators: bool = False
    is_p_value: bool = False

    @classmethod
    def of(cls, name: str, values: np.ndarray) -> "NumberFormat":
        """Four digits of the smaller values, or as few as two if the largest would get more than about six."""
        if name.endswith("p_value"):
            return cls(4, is_p_value=True)
        sizes = np.abs(values[np.isfinite(values) & (values != 0)])
        sizes, is_quantity = sizes[sizes < 1e15], bool(_QUANTITY.fullmatch(name))
        for decimals in range(_TYPED_DECIMALS + 1):
            if np.allclose(sizes.round(decimals), sizes, rtol=1e-14, atol=0):
                is_large = sizes.max(initial=0) >= 1e4 and (decimals > 0 or name == "time")
                return cls(decimals, is_quantity or is_large)
        small, largest = np.floor(np.log10(np.quantile(sizes, [0.1, 1])))
        decimals = int(min(max(3 - small, 2), max(5 - largest, 1 - small), _MOST_DECIMALS))
        return cls(max(decimals, 0), is_quantity or largest >= 4)

    def code(self, value: float) -> str:
        """In Excel's notation. No value is shown as zero unless it is."""
        if self.is_p_value:
            return _PROBABILITY if 0 <= value <= 1 else "General"
        if abs(value) >= 1e15 or 0 < abs(value) < min(1e-3, 10.0**-self.decimals):
            return _SCIENTIFIC
        decimals = 4 if 0 < abs(value) < 10.0**-self.decimals else self.decimals
        return ("#,##0" if self.separators else "0") + ("." + "0" * decimals if decimals else "")

    def width(self, values: np.ndarray) -> int:
        """In characters."""
        sizes = np.abs(values[np.isfinite(values) & (values != 0)])
        if not len(sizes):
            return self.decimals + 2
        extremes = (sizes.min(), sizes.max())
        return 1 + max(10 if self.code(x) == _SCIENTIFIC else len(f"{x:,.{self.decimals}f}") for x in extremes)
