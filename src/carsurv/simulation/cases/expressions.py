"""Expressions: text in, a tree of whitelisted operations out.

Python's parser reads the text and nothing else of Python touches it: each node is translated into
one of four kinds or refused, so there is no way to reach an attribute, an import or `eval`. Truth
is 1 and 0, and NaN is never swallowed.
"""

import ast
import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Annotated, Any, NamedTuple, TypeAlias

import numpy as np
from pydantic import PlainSerializer, PlainValidator
from scipy.special import ndtr

from carsurv.common.errors import shorten, unknown
from carsurv.simulation.cases.draws import DISTRIBUTIONS, FITTED, FROM_HAZARD, SURVIVAL

MOST_CHARACTERS = 10_000
MOST_DEPTH = 100

_HINTS = {
    ast.BitXor: "write a power as **",
    ast.BitAnd: "write `and`",
    ast.BitOr: "write `or`",
    ast.IfExp: "write where(condition, a, b)",
    ast.Tuple: "a decimal point is `.`, and a list stands in [...]",
    ast.List: "a list belongs only in categorical, piecewise_exponential and survival",
}


class Function(NamedTuple):
    apply: Callable[..., Any]
    fewest: int
    most: int
    discrete: bool = False
    """Its values are discrete even when its arguments are not."""


def undefined_where(undefined: Any, values: Any) -> Any:
    return np.where(undefined, np.nan, values) if np.any(undefined) else values


def _logical(operation: Callable[..., Any], arguments: int = 2) -> Function:
    def apply(*values: Any) -> Any:
        undefined = reduce(np.logical_or, map(np.isnan, values))
        return undefined_where(undefined, operation(*values) * 1.0)

    return Function(apply, arguments, arguments, discrete=True)


def _power(base: Any, exponent: Any) -> Any:
    """It is slow, so a number's powers by a factor's levels are looked up."""
    if np.ndim(base) == 0 < np.ndim(exponent):
        levels = exponent.astype(np.uint8)
        if np.array_equal(levels, exponent):
            return np.power(base, np.arange(256.0)).take(levels)
    return np.square(base) if np.ndim(exponent) == 0 and exponent == 2 else np.power(base, exponent)


def _where(condition: Any, chosen: Any, otherwise: Any) -> Any:
    return undefined_where(np.isnan(condition), np.where(condition != 0, chosen, otherwise))


OPERATORS: dict[str, Function] = {
    "Add": Function(np.add, 2, 2),
    "Sub": Function(np.subtract, 2, 2),
    "Mult": Function(np.multiply, 2, 2),
    "Div": Function(np.divide, 2, 2),
    "Pow": Function(_power, 2, 2),
    "USub": Function(np.negative, 1, 1),
    "UAdd": Function(np.positive, 1, 1),
    "Eq": _logical(np.equal),
    "NotEq": _logical(np.not_equal),
    "Lt": _logical(np.less),
    "LtE": _logical(np.less_equal),
    "Gt": _logical(np.greater),
    "GtE": _logical(np.greater_equal),
    "And": _logical(np.logical_and),
    "Or": _logical(np.logical_or),
    "Not": _logical(np.logical_not, 1),
}
FUNCTIONS: dict[str, Function] = {
    "exp": Function(np.exp, 1, 1),
    "log": Function(np.log, 1, 1),
    "sqrt": Function(np.sqrt, 1, 1),
    "abs": Function(np.abs, 1, 1),
    "normal_cdf": Function(ndtr, 1, 1),
    "min": Function(lambda *values: reduce(np.minimum, values), 2, 100),
    "max": Function(lambda *values: reduce(np.maximum, values), 2, 100),
    "floor": Function(np.floor, 1, 1, discrete=True),
    "ceil": Function(np.ceil, 1, 1, discrete=True),
    "where": Function(_where, 3, 3),
    # These four need more than their arguments' values; the evaluator and `Patients` supply it.
    "quantile_group": Function(lambda x, groups: x, 2, 2, discrete=True),
    "per_level": Function(lambda level, draw: draw, 2, 2),
    "per_trial": Function(lambda draw: draw, 1, 1),
    "factor": Function(lambda x: x, 1, 1),
}


@dataclass(frozen=True)
class Constant:
    value: float


@dataclass(frozen=True)
class Name:
    name: str
    level: str | None = None
    """It stands for `name == "level"`."""


@dataclass(frozen=True)
class Call:
    """An operator or a function."""

    function: str
    arguments: tuple["Node", ...]


@dataclass(frozen=True)
class Draw:
    """A draw. `position` counts the draws of its expression, giving each its own stream."""

    distribution: str
    arguments: tuple[tuple[str, tuple["Node", ...]], ...]
    position: int

    def argument(self, key: str) -> "Node | None":
        """One that is no list, if it is given."""
        return next((items[0] for name, items in self.arguments if name == key), None)


Node: TypeAlias = Constant | Name | Call | Draw
TIME = Call("t", ())
"""The `t` of `from_hazard`. It is no name, since a patient has no one value of it."""


def walk(node: Node) -> Iterator[Node]:
    yield node
    if isinstance(node, Call):
        for argument in node.arguments:
            yield from walk(argument)
    elif isinstance(node, Draw):
        for _, items in node.arguments:
            for item in items:
                yield from walk(item)


def tree_key(node: Node) -> str:
    """A tree as text, whatever its spacing. Random streams are named by it, so it is fixed."""
    match node:
        case Constant(value):
            return f"Constant(value={value!r})"
        case Name(name, None):
            return f"Name(name={name!r})"
        case Name(name, level):
            return f"Name(name={name!r}, level={level!r})"
        case Call(function, arguments):
            return f"Call(function={function!r}, arguments={_tuple_key(map(tree_key, arguments))})"
    named = _tuple_key(
        f"({name!r}, {_tuple_key(map(tree_key, items))})" for name, items in node.arguments
    )
    return (
        f"Sample(distribution={node.distribution!r}, arguments={named}, position={node.position})"
    )


def _tuple_key(texts: Iterable[str]) -> str:
    items = list(texts)
    return f"({items[0]},)" if len(items) == 1 else f"({', '.join(items)})"


@dataclass(frozen=True)
class Expression:
    text: str = field(compare=False)
    tree: Node

    @property
    def names(self) -> list[str]:
        return [node.name for node in walk(self.tree) if isinstance(node, Name)]

    @property
    def is_random(self) -> bool:
        return any(isinstance(node, Draw) for node in walk(self.tree))

    @property
    def draws(self) -> set[str]:
        """The names of its distributions."""
        return {node.distribution for node in walk(self.tree) if isinstance(node, Draw)}

    @property
    def plugins(self) -> set[str]:
        return {name for name in self.draws if DISTRIBUTIONS[name].is_plugin}

    @property
    def is_fitted(self) -> bool:
        return FITTED in self.draws

    @property
    def has_prior(self) -> bool:
        return any(isinstance(n, Call) and n.function == "per_trial" for n in walk(self.tree))

    @property
    def is_factor(self) -> bool:
        return isinstance(self.tree, Call) and self.tree.function == "factor"


def names_behind(node: Node, definitions: Mapping[str, Expression]) -> set[str]:
    """Those that it uses, directly or through definitions, each of which may use earlier ones."""
    names = set(Expression("", node).names)
    for name in reversed([*definitions]):
        if name in names:
            names.update(definitions[name].names)
    return names


def _refuse(node: ast.AST) -> ValueError:
    hint = _HINTS.get(type(getattr(node, "op", node)))
    message = f"`{shorten(ast.unparse(node))}` is not allowed"
    return ValueError(f"{message}; {hint}" if hint else message)


class _Translator:
    def __init__(self) -> None:
        self._draws = itertools.count()
        self._is_in_hazard = False

    def translate(self, node: ast.AST) -> Node:
        match node:
            case ast.Constant(value=int() | float() as value):
                return Constant(float(value))
            case ast.Name(id="inf"):
                return Constant(math.inf)
            case ast.Name(id="t") if self._is_in_hazard:
                return TIME
            case ast.Name(id=name):
                return Name(name)
            case ast.BinOp(left, op, right) if type(op).__name__ in OPERATORS:
                return self._operator(op, left, right)
            case ast.UnaryOp(op, operand) if type(op).__name__ in OPERATORS:
                return self._operator(op, operand)
            case ast.BoolOp(op, values):
                return chained(type(op).__name__, [self.translate(value) for value in values])
            case ast.Compare(ast.Name(name), [ast.Eq()], [ast.Constant(str(level))]):
                return Name(name, level)
            case ast.Compare(ast.Name(name), [ast.NotEq()], [ast.Constant(str(level))]):
                return Call("Not", (Name(name, level),))
            case ast.Compare(left, ops, others) if all(type(o).__name__ in OPERATORS for o in ops):
                sides = itertools.pairwise([self.translate(side) for side in (left, *others)])
                pairs = zip(ops, sides, strict=True)
                return chained("And", [Call(type(op).__name__, pair) for op, pair in pairs])
            case ast.Call(ast.Name(id=name)) if name in DISTRIBUTIONS:
                return self._draw(name, node)
            case ast.Call(ast.Name(id=name)):
                return self._function(name, node)
        raise _refuse(node)

    def _operator(self, op: ast.AST, *operands: ast.AST) -> Call:
        return Call(type(op).__name__, tuple(map(self.translate, operands)))

    def _function(self, name: str, call: ast.Call) -> Call:
        if name not in FUNCTIONS:
            raise ValueError(unknown("function", name, [*FUNCTIONS, *DISTRIBUTIONS]))
        _, fewest, most, _ = FUNCTIONS[name]
        if call.keywords or not fewest <= len(call.args) <= most:
            count = str(fewest) if fewest == most else f"{fewest} to {most}"
            raise ValueError(f"{name} takes {count} unnamed argument{'s' if most > 1 else ''}")
        node = Call(name, tuple(map(self.translate, call.args)))
        if name in ("quantile_group", "per_level", "per_trial", "factor") and TIME in walk(node):
            raise ValueError(f"{name} cannot depend on the time t")
        return node

    def _draw(self, name: str, call: ast.Call) -> Draw:
        given = _bind(name, call)
        arguments, is_in_hazard = {}, self._is_in_hazard
        for key in (key for key in DISTRIBUTIONS[name].arguments if key in given):
            value = given[key]
            is_list = key in DISTRIBUTIONS[name].lists
            items = value.elts if is_list and isinstance(value, ast.List) else [value]
            self._is_in_hazard = (name, key) == (FROM_HAZARD, "hazard")
            arguments[key] = tuple(map(self.translate, items))
        self._is_in_hazard = is_in_hazard
        if arguments.get("probabilities") == ():
            raise ValueError("categorical needs at least one probability")
        if (
            name == "piecewise_exponential"
            and len(arguments["rates"]) != len(arguments["breaks"]) + 1
        ):
            raise ValueError("piecewise_exponential needs one more rate than it has breaks")
        is_by_shares = name == SURVIVAL and "at" in arguments
        if is_by_shares and not 1 <= len(arguments["at"]) == len(arguments["share"]):
            raise ValueError("survival needs one share for each time in `at`")
        return Draw(name, tuple(arguments.items()), next(self._draws))


def chained(function: str, parts: list[Node]) -> Node:
    """The parts with that operator between them."""
    return reduce(lambda a, b: Call(function, (a, b)), parts)


def _bind(name: str, call: ast.Call) -> dict[str, ast.expr]:
    """Match a draw's arguments to their names."""
    distribution = DISTRIBUTIONS[name]
    forms = distribution.forms or [distribution.arguments]
    mark = "=..." if distribution.named else ""
    usage = " or ".join(f"{name}({', '.join(key + mark for key in form)})" for form in forms)
    given = dict(zip(distribution.arguments, call.args, strict=False))
    for keyword in call.keywords:
        if keyword.arg not in distribution.arguments:
            raise ValueError(
                unknown(f"argument of {name}", str(keyword.arg), distribution.arguments)
            )
        given[keyword.arg] = keyword.value
    each_once = len(given) == len(call.args) + len(call.keywords)
    optional = set(distribution.optional)
    is_whole = given.keys() | optional in (optional.union(form) for form in forms)
    if (distribution.named and call.args) or not each_once or not is_whole:
        raise ValueError(f"write {usage}")
    return given


def _check_size(tree: ast.AST) -> None:
    """Refuse a tree too deep to walk by recursion, or one whose chains would multiply its size."""
    waiting = [(tree, 1, 1)]
    while waiting:
        node, depth, copies = waiting.pop()
        comparisons = len(node.ops) if isinstance(node, ast.Compare) else 0
        chain = comparisons + len(getattr(node, "values", ()))
        if comparisons > 1:  # a < b < c becomes a < b and b < c, which has b twice.
            copies *= 2
        if depth + chain > MOST_DEPTH or copies > 16:
            raise ValueError(f"the expression is nested too deeply; the limit is {MOST_DEPTH}")
        waiting += [(child, depth + max(chain, 1), copies) for child in ast.iter_child_nodes(node)]


def parse(source: Any) -> Expression:
    """Parse an expression. Whatever is wrong with it is a ValueError that says so."""
    if isinstance(source, Expression):
        return source
    if not isinstance(source, str | int | float):
        raise ValueError("expected an expression, such as uniform(20, 50)")
    text = " ".join(str(source).replace("−", "-").replace("–", "-").split())
    if len(text) > MOST_CHARACTERS:
        raise ValueError(f"the limit is {MOST_CHARACTERS:,} characters in an expression")
    if "#" in text:
        raise ValueError("a # comment cannot stand inside an expression")
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(text, mode="eval").body
        _check_size(tree)
        return Expression(text, _Translator().translate(tree))
    except SyntaxError as error:
        raise ValueError(f"cannot read `{shorten(text)}`: {error.msg}") from None
    except (RecursionError, MemoryError, OverflowError):
        raise ValueError(f"`{shorten(text)}` is too large or nested too deeply") from None


Formula = Annotated[
    Expression,
    PlainValidator(parse, json_schema_input_type=str | float),
    PlainSerializer(lambda expression: expression.text),
]
