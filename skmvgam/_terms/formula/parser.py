"""A recursive-descent parser for formulas. Nothing is ever evaluated as code."""

import re
from dataclasses import replace
from functools import lru_cache
from itertools import combinations
from typing import Any, NamedTuple

from skmvgam._input.names import suggestion
from skmvgam._terms.bases.variables import NAME, TRANSFORMS, Variable
from skmvgam._terms.formula.smooth_terms import checked, every_option
from skmvgam._terms.formula.syntax import SMOOTH_KINDS, Atom, Formula, FormulaError, Term, error_at
from skmvgam._terms.smooths.base import OptionError

MAX_LENGTH = 20_000
MAX_DEPTH = 8
MAX_VARIABLES = 4
MAX_DEGREE = 10
# What mgcv has and this grammar lacks, where the nearest spelling would be a false lead.
_FOR_MGCV_USERS = dict.fromkeys(
    ["sp", "fx", "id"], "Each term's smoothness is always estimated; k sets its upper limit."
) | {"t2": "Use te(), or ti() for the interaction alone."}
_EXACT_INTEGERS = 1e15  # floats hold every whole number below this

_TOKEN = re.compile(
    rf"(?P<name>{NAME.pattern})|(?P<quoted>`(?:[^`]|``)+`)"
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"""|(?P<text>"[^"]*"|'[^']*')|(?P<symbol>[-+:*(),=\[\]])|(?P<space>\s+)"""
)
_STRAY_ADVICE = {
    "~": "Give the right-hand side alone: the responses are y's columns.",
    "{": "The placeholders are {y} and {prev}.",
    "^": "For powers use poly(x, degree).",
    "`": "A backtick is not closed.",
}
_NAME_ADVICE = "Put backticks around a name with spaces or symbols, or that starts with a digit."


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


def _tokens(text: str) -> list[_Token]:
    tokens, position = [], 0
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None:
            advice = _STRAY_ADVICE.get(text[position], _NAME_ADVICE)
            raise error_at(text, position, f"Unexpected character {text[position]!r}", advice)
        if match.lastgroup != "space":
            tokens.append(_Token(str(match.lastgroup), match[0], position))
        position = match.end()
    return tokens + [_Token("end", "", len(text))] * 2


class _Parser:
    def __init__(self, text: str) -> None:
        self._text, self._tokens, self._next = text, _tokens(text), 0

    @property
    def _token(self) -> _Token:
        return self._tokens[self._next]

    def _error(self, problem: str, advice: str = "", at: _Token | None = None) -> FormulaError:
        return error_at(self._text, (at or self._token).position, problem, advice)

    def _expected(self, what: str) -> FormulaError:
        if self._token.kind == "end":
            return self._error(f"Expected {what} but the formula ends")
        advice = _NAME_ADVICE if self._token.kind in ("name", "number") else ""
        return self._error(f"Expected {what} but found {self._token.text!r}", advice)

    def _accept(self, text: str) -> bool:
        found = self._token.text == text
        self._next += found
        return found

    def _expect(self, text: str) -> None:
        if not self._accept(text):
            raise self._expected(repr(text))

    def _named_before(self, symbol: str) -> str | None:
        """The current name, if ``symbol`` follows it."""
        follows = self._token.kind == "name" and self._tokens[self._next + 1].text == symbol
        return self._token.text if follows else None

    def formula(self) -> Formula:
        terms: list[Term] = []
        intercept, negative = True, self._accept("-")
        while True:
            if negative:
                if not self._accept("1"):
                    raise self._error("Only 1, the intercept, can be subtracted", _NAME_ADVICE)
                intercept = False
            elif self._accept("0"):
                intercept = False
            elif not self._accept("1"):
                terms += self._terms()
            if self._token.kind == "end":
                return Formula((), intercept).plus(*terms)
            negative = self._accept("-")
            if not negative:
                self._expect("+")

    def _terms(self) -> list[Term]:
        function = self._named_before("(")
        if function in SMOOTH_KINDS:
            return [self._smooth()]
        if function == "offset":
            self._next += 2
            atom = self._variable()
            self._expect(")")
            return [Term("offset", (atom,))]
        groups = [[self._atom()]]
        while self._token.text in (":", "*"):
            if sum(map(len, groups)) == MAX_VARIABLES:
                raise self._error(f"A term is limited to {MAX_VARIABLES} variables")
            if self._accept("*"):
                groups.append([])
            else:
                self._expect(":")
            groups[-1].append(self._atom())
        return [
            Term("product", tuple(atom for group in chosen for atom in group))
            for size in range(1, len(groups) + 1)
            for chosen in combinations(groups, size)
        ]

    def _atom(self) -> Atom:
        function = self._named_before("(")
        if function not in ("C", "factor", "poly"):
            return self._variable()
        self._next += 2
        atom = self._variable()
        if function == "poly":
            self._expect(",")
            if self._accept("degree"):
                self._expect("=")
            start, degree = self._token, self._value()
            if not isinstance(degree, int) or not 1 <= degree <= MAX_DEGREE:
                problem = f"degree must be a whole number within the limit 1 to {MAX_DEGREE}"
                raise self._error(problem, at=start)
            atom = replace(atom, degree=degree)
        else:
            atom = replace(atom, as_factor=True)
        self._expect(")")
        return atom

    def _variable(self) -> Atom:
        transforms: list[str] = []
        while (function := self._named_before("(")) is not None:
            known = [*SMOOTH_KINDS, "C", "poly", "offset", *TRANSFORMS]
            if function not in known:
                advice = _FOR_MGCV_USERS.get(function) or suggestion(function, known)
                raise self._error(f"Unknown function {function!r}", advice)
            if function not in TRANSFORMS:
                advice = "A smooth interacts with a variable through by=, te() or ti()."
                raise self._error(f"{function}() cannot stand inside another term", advice)
            if len(transforms) == MAX_DEPTH:
                raise self._error(f"Transforms are nested beyond the depth limit of {MAX_DEPTH}")
            transforms.append(function)
            self._next += 2
        token = self._token
        if token.kind not in ("name", "quoted"):
            raise self._expected("a column name")
        self._next += 1
        for _ in transforms:
            self._expect(")")
        column = token.text if token.kind == "name" else token.text[1:-1].replace("``", "`")
        return Atom(Variable(column, tuple(transforms[::-1])), place=(self._text, token.position))

    def _value(self) -> float | str | None:
        token = self._token
        if token.kind not in ("number", "text", "name"):
            raise self._expected("a value")
        self._next += 1
        if token.kind == "number":
            number = float(token.text)
            return int(number) if number.is_integer() and number < _EXACT_INTEGERS else number
        return None if token.text in ("None", "NA") else token.text.strip("\"'")

    def _values(self, count: int) -> tuple[Any, ...]:
        """One value for each of ``count`` margins; a single value serves them all."""
        start = self._token
        self._next += self._named_before("(") == "c"
        closing = {"(": ")", "[": "]"}.get(self._token.text)
        self._next += closing is not None
        values = [self._value()]
        while closing and self._accept(","):
            values.append(self._value())
        if closing:
            self._expect(closing)
        if len(values) not in (1, count):
            raise self._error(f"Expected {count} value(s) but found {len(values)}", at=start)
        return tuple(values * (count // len(values)))

    def _smooth_variable(self) -> Atom:
        return self._atom() if self._named_before("(") in ("C", "factor") else self._variable()

    def _option(self, n_values: int, options: dict[str, Any], places: dict[str, _Token]) -> None:
        name, known = self._named_before("="), ["by", "bs", *every_option()]
        if name is None:
            raise self._expected("an option such as k=10")
        if name not in known:
            advice = _FOR_MGCV_USERS.get(name) or suggestion(name, known)
            raise self._error(f"Unknown option {name!r}", advice)
        if name in options:
            raise self._error(f"Option {name!r} is given twice")
        self._next += 2
        places[name] = self._token
        options[name] = self._atom() if name == "by" else self._values(n_values)

    def _smooth(self) -> Term:
        start = self._token
        self._next += 2
        atoms = [self._smooth_variable()]
        options: dict[str, Any] = {}
        places: dict[str, _Token] = {}
        while self._accept(","):
            if options or self._named_before("=") or self._token.kind == "number":
                self._option(1 if start.text == "s" else len(atoms), options, places)
            elif len(atoms) == MAX_VARIABLES:
                raise self._error(f"A term is limited to {MAX_VARIABLES} variables")
            else:
                atoms.append(self._smooth_variable())
        self._expect(")")
        term = Term(start.text, tuple(atoms), options.pop("by", None)).with_options(**options)
        try:
            return checked(term)
        except OptionError as error:
            raise self._error(str(error), error.advice, places.get(error.option, start)) from None


@lru_cache(maxsize=1024)
def parse(text: str) -> Formula:
    """Read a formula, or raise `FormulaError`."""
    if len(text) > MAX_LENGTH:
        raise FormulaError(f"The formula has {len(text)} characters; the limit is {MAX_LENGTH}.")
    if not text.strip():
        raise FormulaError('The formula is empty. Write "1" for a constant, or "0" for zero.')
    return _Parser(text).formula()
