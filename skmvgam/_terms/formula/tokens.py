"""Cut the text of a formula into tokens, and step through them."""

import re
from typing import NamedTuple

from skmvgam._terms.bases.variables import NAME
from skmvgam._terms.formula.syntax import FormulaError, error_at

#: For a mistake that may be a column name which the grammar cannot read as it stands.
NAME_ADVICE = "Put backticks around a name with spaces or symbols, or that starts with a digit."

# The name of the group that matches is the kind of the token.
_TOKEN = re.compile(
    rf"(?P<name>{NAME.pattern})"
    r"|(?P<quoted>`(?:[^`]|``)+`)"
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"""|(?P<text>"[^"]*"|'[^']*')"""
    r"|(?P<symbol>[-+:*(),=\[\]])"
    r"|(?P<space>\s+)"
)
# For characters that start no token, but whose purpose can be guessed.
_STRAY_ADVICE = {
    "~": "Give the right-hand side alone: the responses are y's columns.",
    "{": "The placeholders are {y} and {prev}.",
    "^": "For powers use poly(x, degree).",
    "`": "A backtick is not closed.",
}


class Token(NamedTuple):
    """One word, number or symbol of a formula."""

    kind: str  # "name", "quoted", "number", "text", "symbol" or "end"
    text: str
    position: int  # of its first character in the formula


def _tokenise(text: str) -> list[Token]:
    """Return the tokens of a formula, without the spaces. The last is of the kind "end"."""
    tokens = []
    position = 0
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None:
            character = text[position]
            advice = _STRAY_ADVICE.get(character, NAME_ADVICE)
            raise error_at(text, position, f"Unexpected character {character!r}", advice)
        kind = str(match.lastgroup)
        if kind != "space":
            tokens.append(Token(kind, match[0], position))
        position = match.end()
    tokens.append(Token("end", "", len(text)))
    return tokens


class TokenStream:
    """The tokens of a formula, and how far they have been read."""

    def __init__(self, text: str) -> None:
        self.text = text
        self._tokens = _tokenise(text)
        self._index = 0

    @property
    def current(self) -> Token:
        """The first token that has not been read."""
        return self._tokens[self._index]

    def take(self) -> Token:
        """Read the current token, and return it."""
        token = self.current
        self._index += 1
        return token

    def accept(self, text: str) -> bool:
        """Read the current token if it has this text, and tell whether it had."""
        if self.current.text != text:
            return False
        self.take()
        return True

    def expect(self, text: str) -> None:
        """Read the current token, which must have this text."""
        if not self.accept(text):
            raise self.expected(repr(text))

    def name_before(self, symbol: str) -> str | None:
        """Return the current token's text if it is a name that ``symbol`` follows, or else None."""
        if self.current.kind != "name":
            return None
        following = self._tokens[self._index + 1]
        return self.current.text if following.text == symbol else None

    def open_call(self) -> Token:
        """Read the name of a function and its opening bracket, and return the name."""
        function = self.take()
        self.expect("(")
        return function

    def error(self, problem: str, advice: str = "", at: Token | None = None) -> FormulaError:
        """Return an error that points at a token, by default the current one."""
        token = at or self.current
        return error_at(self.text, token.position, problem, advice)

    def expected(self, what: str) -> FormulaError:
        """Return an error that says what should have stood in place of the current token."""
        token = self.current
        if token.kind == "end":
            return self.error(f"Expected {what} but the formula ends")
        advice = NAME_ADVICE if token.kind in ("name", "number") else ""
        return self.error(f"Expected {what} but found {token.text!r}", advice)
