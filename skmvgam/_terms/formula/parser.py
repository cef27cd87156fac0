"""A recursive-descent parser for formulas. Nothing is ever evaluated as code.

The grammar is, in outline::

    formula   summands joined by "+", and perhaps "- 1"
    summand   "0" | "1" | smooth | offset(variable) | atoms joined by ":" or "*"
    smooth    s(...) | te(...) | ti(...), with variables or C(variable), and then name=values
    atom      variable | C(variable) | factor(variable) | poly(variable, degree)
    variable  column | transform(variable)
    values    value | (value, ...) | c(value, ...) | [value, ...]

Each function below reads one such part from the stream, and leaves the stream just after it.
"""

from dataclasses import replace
from functools import lru_cache
from itertools import chain, combinations
from typing import Any

from skmvgam._input.names import suggestion
from skmvgam._terms.bases.variables import TRANSFORMS, Variable
from skmvgam._terms.formula.smooth_terms import checked, every_option
from skmvgam._terms.formula.syntax import SMOOTH_KINDS, Atom, Formula, FormulaError, Place, Term
from skmvgam._terms.formula.tokens import NAME_ADVICE, Token, TokenStream
from skmvgam._terms.smooths.base import OptionError

#: The most characters in a formula.
MAX_LENGTH = 20_000
#: The most transforms of one column.
MAX_DEPTH = 8
#: The most variables in one term.
MAX_VARIABLES = 4
#: The highest degree of ``poly``.
MAX_DEGREE = 10

_SMOOTHNESS_ADVICE = "Each term's smoothness is always estimated; k sets its upper limit."
# What mgcv has and this grammar lacks, where the nearest spelling would be a false lead.
_FOR_MGCV_USERS = {
    "sp": _SMOOTHNESS_ADVICE,
    "fx": _SMOOTHNESS_ADVICE,
    "id": _SMOOTHNESS_ADVICE,
    "t2": "Use te(), or ti() for the interaction alone.",
}
# The two spellings that make a factor of a column.
_FACTOR_FUNCTIONS = ("C", "factor")
_CLOSING_BRACKETS = {"(": ")", "[": "]"}
# Floats hold every whole number below this.
_EXACT_INTEGERS = 1e15


@lru_cache(maxsize=1024)
def parse(text: str) -> Formula:
    """Read a formula, or raise `FormulaError`."""
    if len(text) > MAX_LENGTH:
        raise FormulaError(f"The formula has {len(text)} characters; the limit is {MAX_LENGTH}.")
    if not text.strip():
        raise FormulaError('The formula is empty. Write "1" for a constant, or "0" for zero.')
    return _formula(TokenStream(text))


def _formula(stream: TokenStream) -> Formula:
    """Read a whole formula. A term that is repeated is kept once."""
    terms: list[Term] = []
    intercept = True
    is_subtracted = stream.accept("-")
    while True:
        if is_subtracted:
            if not stream.accept("1"):
                raise stream.error("Only 1, the intercept, can be subtracted", NAME_ADVICE)
            intercept = False
        elif stream.accept("0"):
            intercept = False
        elif not stream.accept("1"):
            terms += _summand(stream)

        if stream.current.kind == "end":
            return Formula(intercept=intercept).plus(*terms)
        is_subtracted = stream.accept("-")
        if not is_subtracted:
            stream.expect("+")


def _summand(stream: TokenStream) -> list[Term]:
    """Read a smooth, an offset or a product, and return the terms that it stands for."""
    function = stream.name_before("(")
    if function in SMOOTH_KINDS:
        return [_smooth(stream)]
    if function == "offset":
        stream.open_call()
        atom = _variable(stream)
        stream.expect(")")
        return [Term("offset", (atom,))]
    return _products(stream)


def _too_many_variables(stream: TokenStream) -> FormulaError:
    return stream.error(f"A term is limited to {MAX_VARIABLES} variables")


def _products(stream: TokenStream) -> list[Term]:
    """Read atoms joined by ":" and "*", and return the products that they stand for.

    ":" joins atoms into a group, and "*" crosses groups: ``a:b * c`` is ``a:b + c + a:b:c``.
    """
    groups = [[_atom(stream)]]
    while stream.current.text in (":", "*"):
        if sum(map(len, groups)) == MAX_VARIABLES:
            raise _too_many_variables(stream)
        operator = stream.take()
        if operator.text == "*":
            groups.append([])
        groups[-1].append(_atom(stream))

    terms = []
    for n_groups in range(1, len(groups) + 1):
        for chosen in combinations(groups, n_groups):
            atoms = tuple(chain(*chosen))
            terms.append(Term("product", atoms))
    return terms


def _atom(stream: TokenStream) -> Atom:
    """Read a variable, which may stand inside ``C``, ``factor`` or ``poly``."""
    function = stream.name_before("(")
    if function not in (*_FACTOR_FUNCTIONS, "poly"):
        return _variable(stream)

    stream.open_call()
    atom = _variable(stream)
    if function == "poly":
        stream.expect(",")
        atom = replace(atom, degree=_degree(stream))
    else:
        atom = replace(atom, as_factor=True)
    stream.expect(")")
    return atom


def _degree(stream: TokenStream) -> int:
    """Read the second argument of ``poly``, with or without its name."""
    if stream.accept("degree"):
        stream.expect("=")
    start = stream.current
    degree = _value(stream)
    if not isinstance(degree, int) or not 1 <= degree <= MAX_DEGREE:
        problem = f"degree must be a whole number within the limit 1 to {MAX_DEGREE}"
        raise stream.error(problem, at=start)
    return degree


def _check_transform(stream: TokenStream, function: str) -> None:
    """Raise an error at the current token unless this function is a transform."""
    known = [*SMOOTH_KINDS, "C", "poly", "offset", *TRANSFORMS]
    if function not in known:
        advice = _FOR_MGCV_USERS.get(function) or suggestion(function, known)
        raise stream.error(f"Unknown function {function!r}", advice)
    if function not in TRANSFORMS:
        advice = "A smooth interacts with a variable through by=, te() or ti()."
        raise stream.error(f"{function}() cannot stand inside another term", advice)


def _variable(stream: TokenStream) -> Atom:
    """Read a column inside any number of transforms, and return it as a plain atom."""
    outermost_first: list[str] = []
    while function := stream.name_before("("):
        _check_transform(stream, function)
        if len(outermost_first) == MAX_DEPTH:
            raise stream.error(f"Transforms are nested beyond the depth limit of {MAX_DEPTH}")
        outermost_first.append(function)
        stream.open_call()

    if stream.current.kind not in ("name", "quoted"):
        raise stream.expected("a column name")
    token = stream.take()
    for _ in outermost_first:
        stream.expect(")")

    column = token.text
    if token.kind == "quoted":
        column = column[1:-1].replace("``", "`")
    transforms = tuple(reversed(outermost_first))
    place = Place(stream.text, token.position)
    return Atom(Variable(column, transforms), place=place)


def _value(stream: TokenStream) -> float | str | None:
    """Read a number, a word with or without quotes, or None. A whole number becomes an int."""
    if stream.current.kind not in ("number", "text", "name"):
        raise stream.expected("a value")
    token = stream.take()

    if token.kind == "number":
        number = float(token.text)
        is_whole = number.is_integer() and number < _EXACT_INTEGERS
        return int(number) if is_whole else number
    if token.text in ("None", "NA"):
        return None
    return token.text.strip("\"'")


def _values(stream: TokenStream, n_directions: int) -> tuple[Any, ...]:
    """Read an option's value for each direction of a smooth. A single value serves them all."""
    start = stream.current
    # R writes a list as c(...).
    if stream.name_before("(") == "c":
        stream.take()

    closing = _CLOSING_BRACKETS.get(stream.current.text)
    if closing is None:
        values = [_value(stream)]
    else:
        stream.take()
        values = [_value(stream)]
        while stream.accept(","):
            values.append(_value(stream))
        stream.expect(closing)

    if len(values) == 1:
        return tuple(values * n_directions)
    if len(values) != n_directions:
        problem = f"Expected {n_directions} value(s) but found {len(values)}"
        raise stream.error(problem, at=start)
    return tuple(values)


def _smooth_variable(stream: TokenStream) -> Atom:
    """Read a variable of a smooth, which may be a factor but not a polynomial."""
    if stream.name_before("(") in _FACTOR_FUNCTIONS:
        return _atom(stream)
    return _variable(stream)


def _option_name(stream: TokenStream, given: dict[str, Any]) -> str:
    """Read ``name=``, and return the name. It must be known, and not among those ``given``."""
    name = stream.name_before("=")
    if name is None:
        raise stream.expected("an option such as k=10")
    known = ["by", "bs", *every_option()]
    if name not in known:
        advice = _FOR_MGCV_USERS.get(name) or suggestion(name, known)
        raise stream.error(f"Unknown option {name!r}", advice)
    if name in given:
        raise stream.error(f"Option {name!r} is given twice")
    stream.take()
    stream.expect("=")
    return name


def _smooth(stream: TokenStream) -> Term:
    """Read a call of ``s``, ``te`` or ``ti``, and return its term with the options checked."""
    function = stream.open_call()
    kind = function.text
    atoms = [_smooth_variable(stream)]
    options: dict[str, Any] = {}
    value_starts: dict[str, Token] = {}

    while stream.accept(","):
        # A bare number is taken for an option without its name, which gives the clearer error.
        is_option = stream.name_before("=") or stream.current.kind == "number"
        if options or is_option:
            name = _option_name(stream, given=options)
            value_starts[name] = stream.current
            if name == "by":
                options[name] = _atom(stream)
            else:
                n_directions = 1 if kind == "s" else len(atoms)
                options[name] = _values(stream, n_directions)
        elif len(atoms) == MAX_VARIABLES:
            raise _too_many_variables(stream)
        else:
            atoms.append(_smooth_variable(stream))
    stream.expect(")")

    by = options.pop("by", None)
    term = Term(kind, tuple(atoms), by).with_options(**options)
    try:
        return checked(term)
    except OptionError as error:
        culprit = value_starts.get(error.option, function)
        raise stream.error(str(error), error.advice, at=culprit) from None
