"""From a formula's text to its tree. Model files and NeuroML differ only in their precedence."""

import re
from collections.abc import Collection
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple, NoReturn

from mljax import limits
from mljax.checks import known_name
from mljax.errors import OptionError
from mljax.model.formulas.expressions import Expression, Node, node
from mljax.model.formulas.operations import ARGUMENTS, BINDING, CONDITIONS, LEMS_OPERATORS

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+(?:\.(?![a-z]+\.)[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[A-Za-z_][A-Za-z0-9_]*)"
    r"|(?P<symbol>\.[a-z]+\.|\*\*|[<>=!]=|\S)"
)
_SPELLINGS = {spelled: name for name, spelled in LEMS_OPERATORS.items()} | {
    "**": "^",
    "\N{MINUS SIGN}": "-",
    "\N{MULTIPLICATION SIGN}": "*",
    ".le.": "<=",
    ".ge.": ">=",
    ".ne.": "!=",
}
_INFIX = BINDING.keys() - {"not", "negative"}
_ARGUMENTS = ARGUMENTS | {"ln": 1, "H": 1}
_LARGEST = 1e38
_SHOWN = 30  # characters to either side of a fault


class _Token(NamedTuple):
    kind: str | None
    text: str
    column: int


def _tokens(text: str) -> list[_Token]:
    found = [_Token(m.lastgroup, _SPELLINGS.get(m[0], m[0]), m.start()) for m in _TOKEN.finditer(text)]
    return [*found, _Token("end", "", len(text))]


def point_at(text: str, column: int, cause: str) -> NoReturn:
    first = max(0, column - _SHOWN)
    shown = "".join(x if x.isprintable() else " " for x in text[first : column + _SHOWN])
    raise OptionError(f"{cause} See character {column + 1}:\n    {shown}\n    {' ' * (column - first)}^")


def _is_condition(expression: Expression) -> bool:
    return isinstance(expression, Node) and expression.operation in CONDITIONS


def _as_number(expression: Expression) -> Expression:
    return node("if", expression, 1.0, 0.0) if _is_condition(expression) else expression


class _Parser:
    """By precedence climbing."""

    def binding(self, operator: str) -> tuple[int, int]:
        """How tightly it holds the operands to its left and right. Only powers go from the right."""
        return BINDING[operator], BINDING[operator] + (operator != "^")

    def sign_binding(self, sign: _Token) -> int:
        return BINDING["negative"]

    def __init__(self, text: str) -> None:
        self.text, self.waiting, self.nesting = text, _tokens(text)[::-1], 0

    @property
    def next(self) -> _Token:
        return self.waiting[-1]

    def fail(self, token: _Token, cause: str) -> NoReturn:
        point_at(self.text, token.column, cause)

    def expect(self, text: str, what: str) -> None:
        if (token := self.waiting.pop()).text != text:
            is_operand = token.kind in ("number", "name") or token.text == "("
            self.fail(token, f"Expected {what} here." + " A product needs its *." * is_operand)

    def apply(self, token: _Token, operation: str, *arguments: Expression) -> Expression:
        tested = {"and": 2, "or": 2, "not": 1, "if": 1}.get(operation, 0)
        if not all(map(_is_condition, arguments[:tested])):
            self.fail(token, f'"{operation}" needs a condition, such as V < -60.')
        if BINDING.get(operation) == BINDING["<"] and any(map(_is_condition, arguments)):
            self.fail(token, 'Comparisons cannot be chained. Join them with "and".')
        try:
            return node(operation, *arguments[:tested], *map(_as_number, arguments[tested:]))
        except OptionError as error:
            self.fail(token, str(error))

    def function(self, token: _Token) -> Expression:
        try:
            count = _ARGUMENTS[known_name(token.text, _ARGUMENTS, "function")]
        except OptionError as error:
            self.fail(token, f"{error} A product needs its *.")
        arguments = []
        for separator in "(" + "," * (count - 1):
            self.expect(separator, f"a comma, since {token.text} takes {count} arguments,")
            arguments.append(self.expression())
        self.expect(")", "a closing bracket")
        if token.text == "H":  # Heaviside's step, which is a half at 0
            above, below = (self.apply(token, side, _as_number(arguments[0]), 0.0) for side in "><")
            return self.apply(token, "if", above, 1.0, self.apply(token, "if", below, 0.0, 0.5))
        return self.apply(token, "log" if token.text == "ln" else token.text, *arguments)

    def operand(self) -> Expression:
        token = self.waiting.pop()
        if token.text in ("+", "-"):
            signed = self.expression(self.sign_binding(token))
            return signed if token.text == "+" else self.apply(token, "negative", signed)
        if token.text == "not":
            return self.apply(token, "not", self.expression(BINDING["not"]))
        if token.text == "(":
            inner = self.expression()
            self.expect(")", "a closing bracket")
            return inner
        if token.kind == "number":
            if float(token.text) > _LARGEST:
                self.fail(token, f"This number is beyond the limit, {_LARGEST:g}.")
            return float(token.text)
        if token.kind != "name" or token.text in _INFIX:
            self.fail(token, "Expected a number, a name or a bracket here.")
        return self.function(token) if self.next.text == "(" else token.text

    def expression(self, least_binding: int = 0) -> Expression:
        self.nesting += 1
        if self.nesting > 2 * limits.FORMULA_DEPTH + 1:  # each level may be both an operand and in brackets
            self.fail(self.next, f"The formula is nested too deeply. The limit is {limits.FORMULA_DEPTH}.")
        left = self.operand()
        while self.next.text in _INFIX and self.binding(self.next.text)[0] >= least_binding:
            token = self.waiting.pop()
            right = self.expression(self.binding(token.text)[1])
            left = self.apply(token, token.text, left, right)
        self.nesting -= 1
        return left


class _LemsParser(_Parser):
    """With the precedence of jLEMS, NeuroML's reference: 2^3^2 is 64, and "or" is as strong as "and"."""

    def binding(self, operator: str) -> tuple[int, int]:
        level = BINDING["and" if operator == "or" else operator]
        return level, level + 1

    def sign_binding(self, sign: _Token) -> int:
        """After an operator, a sign holds more tightly than a power: -3^2 is -9, but 2 * -3^2 is 18."""
        leads = self.text[: sign.column].rstrip()[-1:] in ("", "(", ",")
        return BINDING["negative"] if leads else BINDING["^"] + 1


def _parsed(formula: str, grammar: type[_Parser] = _Parser) -> Expression:
    if len(formula) > limits.FORMULA_CHARACTERS:
        raise OptionError(
            f"The formula has {len(formula):,} characters, and the limit is {limits.FORMULA_CHARACTERS:,}. "
            "Shorten it."
        )
    parser = grammar(formula)
    found = parser.expression()
    parser.expect("", "an operator, or the formula's end,")
    return found


@lru_cache(4096)
def parse(formula: float | str) -> Expression:
    """A condition counts as 1 where it holds, and 0 elsewhere."""
    return _as_number(_parsed(formula)) if isinstance(formula, str) else float(formula)


@lru_cache(4096)
def parse_lems(formula: str, is_condition: bool = False) -> Expression:
    found = _parsed(formula, _LemsParser)
    if is_condition and not _is_condition(found):
        point_at(formula, 0, "Expected a condition, such as V .lt. -60.")
    return found if is_condition else _as_number(found)


def require_names(formula: float | str, known: Collection[str], what: str) -> None:
    tokens = _tokens(formula) if isinstance(formula, str) else []
    for token, following in pairwise(tokens):
        if token.kind == "name" and token.text not in (*_INFIX, "not") and following.text != "(":
            try:
                known_name(token.text, known, what)
            except OptionError as error:
                point_at(str(formula), token.column, str(error))
