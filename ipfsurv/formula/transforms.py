"""Functions of columns in a formula. They are walked as a syntax tree from a fixed list; nothing is passed to eval."""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ipfsurv.cube.dimension import Dimension
from ipfsurv.errors import IpfsurvError, ModelError, unknown
from ipfsurv.formula import bases
from ipfsurv.solvers.arrays import Floats, Ints

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_PLAIN: dict[str, Any] = {
    name: getattr(np, name)
    for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "floor", "minimum", "maximum")
} | {"I": np.positive, "gompertz": np.positive, "weibull": np.log}
_FITTED: dict[str, Callable[..., Callable[[Floats], Floats]]] = {
    "bs": bases.b_spline,
    "ns": bases.natural_spline,
    "poly": bases.polynomial,
    "center": bases.centred,
    "scale": bases.scaled,
}
_FUNCTIONS = [*_PLAIN, *_FITTED, "score", "C", "factor"]
_HINTS = {name: f" Use the option {name}= instead." for name in ("strata", "offset", "cluster")}
_LONGEST = 400
"""Characters, which keeps Python's parser from deep recursion."""


@dataclass(frozen=True, eq=False)
class Levels:
    """Rows on a dimension. As numbers they are its labels, or the midpoints of its intervals."""

    dim: Dimension
    codes: Ints

    def __getitem__(self, rows: Any) -> "Levels":
        return Levels(self.dim, self.codes[rows])

    def numbers(self) -> Floats | None:
        if self.dim.intervals is None:
            return self.dim.labels.to_numpy(float)[self.codes] if self.dim.labels.dtype.kind in "biuf" else None
        if not np.isfinite(points := self.dim.intervals.points).all():
            raise ModelError(
                f"An open interval of {self.dim.name!r} has no midpoint. Close it, leave it out, or give each "
                f"interval a value with score({self.dim.name}, [...])."
            )
        return points[self.codes]


Columns = Mapping[str, Levels | Floats]


def _dotted(node: ast.AST) -> str | None:
    if isinstance(node, ast.Attribute) and (stem := _dotted(node.value)):
        return f"{stem}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def parse_expression(text: str) -> ast.expr:
    """A checked tree, in which a Name holds a column's own name, whatever its spelling."""
    names: list[str] = []

    def hide(found: re.Match[str]) -> str:
        if found[0][0] in "'\"^" or found["called"] is not None:
            return "**" if found[0] == "^" else found[0]
        names.append(found[0].strip("`"))
        return f"_{len(names) - 1}"

    class Restore(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.Name:
            return ast.Name(names[int(node.id[1:])], ast.Load())

        def visit_Call(self, node: ast.Call) -> ast.Call:
            name = re.sub(r"^(np|numpy)\.", "", _dotted(node.func) or "")
            if name not in _FUNCTIONS:
                raise ModelError(f"In {text}: {unknown('function', name, _FUNCTIONS)}{_HINTS.get(name, '')}")
            return ast.Call(
                ast.Name(name, ast.Load()), [*map(self.visit, node.args)], [*map(self.visit, node.keywords)]
            )

    words = r"""`[^`]+`|'[^'\\]*'|"[^"\\]*"|\^|(?<![\w.])[^\W\d][\w.]*+(?P<called>(?=\s*(\(|=(?!=))))?"""
    try:
        if len(text) > _LONGEST or re.search(r"[\\#]|[0-9]\.?[a-df-zA-DF-Z]", re.sub(words, " ", text)):
            raise SyntaxError
        return Restore().visit(ast.parse(re.sub(words, hide, text), mode="eval").body)
    except IpfsurvError:
        raise
    except (SyntaxError, ValueError, IndexError, RecursionError, MemoryError):
        raise ModelError(f"Cannot read {text!r} as a function of columns, such as log(x) or bs(age, df=4).") from None


def columns_of(tree: ast.expr) -> tuple[str, ...]:
    called = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    return tuple(dict.fromkeys(n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and id(n) not in called))


class Transform:
    """An expression as columns × rows. Knots, means and the like are learnt from the first data, and then reused."""

    def __init__(self, text: str, tree: ast.expr) -> None:
        self.text, self.tree = text, tree
        self.fitted: dict[ast.AST, Callable[[Floats], Floats]] = {}

    def __call__(self, columns: Columns) -> Floats:
        try:
            with np.errstate(all="ignore"):
                return np.atleast_2d(self._number(self.tree, columns))
        except IpfsurvError:
            raise
        except (TypeError, ValueError, IndexError, OverflowError) as error:
            raise ModelError(f"Cannot compute {self.text}: {error}.") from error

    def _number(self, node: ast.expr, columns: Columns) -> Any:
        value = self._value(node, columns)
        if not isinstance(value, Levels):
            return np.asarray(value, float)
        if (numbers := value.numbers()) is None:
            name = value.dim.name
            raise ModelError(f"In {self.text}: {name!r} is not numbers. For ordered levels, use score({name}).")
        return numbers

    def _value(self, node: ast.expr, columns: Columns) -> Any:
        match node:
            case ast.Name(name):
                return columns[name]
            case ast.Constant(int() | float() | str() as constant):
                return constant
            case ast.List(items) | ast.Tuple(items):
                return [float(self._number(item, columns)) for item in items]
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                return _OPERATORS[type(sign)](self._number(operand, columns))
            case ast.Compare(left, [ast.Eq() | ast.NotEq() as test], [ast.Constant(str() as label)]):
                levels = self._value(left, columns)
                if not isinstance(levels, Levels):
                    raise TypeError("numbers cannot equal text")
                return _OPERATORS[type(test)](levels.codes, levels.dim.position(label))
            case ast.BinOp(left, how, right) | ast.Compare(left, [how], [right]) if type(how) in _OPERATORS:
                return _OPERATORS[type(how)](self._number(left, columns), self._number(right, columns))
            case ast.Call(ast.Name("score"), [argument, *scores], []) if len(scores) < 2:
                return self._score(argument, scores, columns)
            case ast.Call(ast.Name(name), arguments, []) if name in _PLAIN and len(arguments) == _PLAIN[name].nin:
                return _PLAIN[name](*(self._number(argument, columns) for argument in arguments))
            case ast.Call(ast.Name(name), [argument, *rest], keywords) if name in _FITTED:
                x = self._number(argument, columns)
                if x.ndim != 1 or not np.isfinite(x).all():
                    raise ValueError(f"{name} needs one column of finite numbers")
                if node not in self.fitted:
                    options = {str(keyword.arg): self._value(keyword.value, columns) for keyword in keywords}
                    self.fitted[node] = _FITTED[name](x, *(self._value(item, columns) for item in rest), **options)
                return self.fitted[node](x)
        raise ModelError(f"In {self.text}: {ast.unparse(node)} is not something that a formula can compute.")

    def _score(self, argument: ast.expr, scores: list[ast.expr], columns: Columns) -> Any:
        levels = self._value(argument, columns)
        if not isinstance(levels, Levels):
            if scores:
                raise TypeError("a list of scores needs a categorical column")
            return levels
        if not scores:
            return levels.codes if (numbers := levels.numbers()) is None else numbers
        given = self._number(scores[0], columns)
        if given.shape != (len(levels.dim),):
            raise ValueError(f"{levels.dim.name!r} has {len(levels.dim)} levels, and needs one score for each")
        return given[levels.codes]
