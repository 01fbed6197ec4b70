"""Formulas of a table's columns. They are parsed into a tree, which is walked; no text is ever evaluated."""

import ast
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any, NoReturn

import numpy as np

from vkoga2l.data.schema import Schema
from vkoga2l.errors import InputError
from vkoga2l.tables.names import match_names
from vkoga2l.wording import listed, shown

MOST_CHARACTERS, MOST_TOKENS = 2000, 300
# Each with its number of arguments. None stands for two or more.
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int | None]] = {
    **{
        name: (getattr(np, name), 1)
        for name in ("abs", "sqrt", "exp", "log", "log10", "sin", "cos", "tan", "tanh")
    },
    **{f"a{name}": (getattr(np, f"arc{name}"), 1) for name in ("sin", "cos", "tan")},
    **{"min": (np.minimum, None), "max": (np.maximum, None), "hypot": (np.hypot, None)},
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<name>[^\W\d]\w*) | (?P<quoted>`[^`]+`|"[^"]+"|'[^']+')
      | (?P<sign>\*\*|[<>=]=|[-+*/^(),<>−≤≥]) | (?P<other>\S)""",
    re.VERBOSE,
)
_SPELLINGS = {"^": "**", "−": "-", "≤": "<=", "≥": ">="}


@dataclass(frozen=True)
class Formula:
    """A function of `arguments`, a `column` or a `constant`. Columns count the inputs, then the targets."""

    function: Callable[..., Any] | None = None
    arguments: tuple["Formula", ...] = ()
    column: int | None = None
    constant: float = 0.0

    @property
    def columns(self) -> set[int]:
        """Those that it depends on."""
        return (
            {self.column}
            if self.column is not None
            else set().union(*(one.columns for one in self.arguments))
        )

    def __call__(self, values: Any) -> np.ndarray:
        """Its value, given an array for each column as `values[column]`. It is NaN where undefined."""
        if self.function is None:
            return np.asarray(self.constant if self.column is None else values[self.column], dtype=float)
        found = [argument(values) for argument in self.arguments]
        with np.errstate(all="ignore"):
            return np.asarray(self.function(*found) if len(found) == 1 else reduce(self.function, found))

    def __sub__(self, other: "Formula") -> "Formula":
        return Formula(np.subtract, (self, other))


def parse_formula(text: str, schema: Schema) -> Formula:
    """Read arithmetic on the inputs and targets of `schema`. An InputError points at anything else."""
    parser = _Parser(text, schema)
    return parser.formula(parser.tree)


def parse_comparisons(text: str, schema: Schema) -> list[tuple[Formula, Formula, bool]]:
    """For each comparison in a chain such as 1<=x<=2: the smaller side, the larger, and whether it is ==."""
    parser = _Parser(text, schema)
    if not isinstance(tree := parser.tree, ast.Compare):
        raise InputError(
            f"cannot read the limit {shown(text)}: it compares nothing. Write it in quotes, so that the "
            "shell leaves < and > alone, as in 'lift>=1.2' or '1.2<=lift<=1.3'"
        )
    sides = [parser.formula(side) for side in (tree.left, *tree.comparators)]
    return [
        (*((right, left) if isinstance(sign, ast.Gt | ast.GtE) else (left, right)), isinstance(sign, ast.Eq))
        for left, sign, right in zip(sides, tree.ops, sides[1:], strict=False)
    ]


class _Parser:
    """Python's parser sees only signs, with a placeholder for each name and number, so `yield` is a name."""

    def __init__(self, text: str, schema: Schema) -> None:
        self.text, self.schema = text, schema
        self.tokens = list(_TOKEN.finditer(text[: MOST_CHARACTERS + 1]))
        if len(text) > MOST_CHARACTERS or len(self.tokens) > MOST_TOKENS:
            raise InputError(
                f"the formula {shown(text)} is too long: the most is {MOST_CHARACTERS:,} characters, and "
                f"{MOST_TOKENS} names, numbers and signs"
            )
        for number, token in enumerate(self.tokens):
            if token.lastgroup == "other":
                self._refuse(number, "write == for an equality" if token[0] == "=" else "it is not allowed")
        # One token to a line, so that a line's number says which token is meant.
        words = (_SPELLINGS.get(one[0], one[0]) if one.lastgroup == "sign" else "_" for one in self.tokens)
        self._check_brackets()
        try:
            self.tree = ast.parse("(" + "\n".join(words) + "\n)", mode="eval").body
        except SyntaxError as error:
            self._refuse(self._unexpected(error), "it cannot stand there")

    def formula(self, node: ast.expr) -> Formula:
        match node:
            case ast.Name():
                return self._leaf(node.lineno - 1)
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return Formula(_OPERATORS[type(op)], (self.formula(operand),))
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return Formula(_OPERATORS[type(op)], (self.formula(left), self.formula(right)))
            case ast.Call(ast.Name(), arguments, []):
                if (name := self.tokens[node.lineno - 1][0]) not in _FUNCTIONS:
                    self._refuse(node.lineno - 1, f"the functions are {', '.join(_FUNCTIONS)}")
                function, count = _FUNCTIONS[name]
                if len(arguments) != count and (count or len(arguments) < 2):
                    self._refuse(
                        node.lineno - 1, f"it takes {'one argument' if count else 'two or more arguments'}"
                    )
                return Formula(function, tuple(map(self.formula, arguments)))
            case ast.Compare(left):
                self._refuse(left.end_lineno or 0, "a comparison cannot stand there")
        self._refuse(node.lineno - 1, "what begins there is no number")

    def _leaf(self, number: int) -> Formula:
        token, inputs = self.tokens[number], self.schema.inputs
        if token.lastgroup == "number":
            if not math.isfinite(float(token[0])):
                self._refuse(number, "it is not finite")
            return Formula(constant=float(token[0]))
        name = token[0][1:-1] if token.lastgroup == "quoted" else token[0]
        names = [*(column.name for column in inputs), *self.schema.targets]
        if (column := match_names([name], names)[0]) is None:
            if token[0] == "pi":
                return Formula(constant=math.pi)
            targets = f" and the targets {listed(self.schema.targets)}" if self.schema.targets else ""
            self._refuse(
                number,
                f"there is no target or input of that name. The inputs are {listed(names[: len(inputs)])}"
                f"{targets}. Put a name with spaces or signs in backticks",
            )
        if column < len(inputs) and inputs[column].kind == "category":
            self._refuse(number, "a category is no number, so choose its levels with a bound")
        return Formula(column=column)

    def _check_brackets(self) -> None:
        opened: list[int] = []
        for number, token in enumerate(self.tokens):
            if token[0] == "(":
                opened.append(number)
            elif token[0] == ")" and not opened:
                self._refuse(number, "it closes nothing")
            elif token[0] == ")":
                opened.pop()
        if opened:
            self._refuse(opened[-1], "it is never closed")

    def _unexpected(self, error: SyntaxError) -> int:
        """Python blames the first of two values in a row, and the second is the one that is out of place."""
        for number, (first, second) in enumerate(zip(self.tokens, self.tokens[1:], strict=False), 1):
            if (first.lastgroup != "sign" or first[0] == ")") and second.lastgroup != "sign":
                return number
        return (error.lineno or 1) - 1

    def _refuse(self, number: int, reason: str) -> NoReturn:
        if number >= len(self.tokens):
            raise InputError(f"cannot read {shown(self.text)}: it ends too early")
        token = self.tokens[number]
        raise InputError(
            f"cannot read {shown(self.text)} at character {token.start() + 1}, {shown(token[0])}: {reason}"
        )
