"""Lay out Stan code."""

import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence


def block(head: str, body: Iterable[str]) -> list[str]:
    return [f"{head} {{".lstrip(), *(textwrap.indent(line, "  ") for line in body), "}"]


def call(function: str, arguments: Sequence[str]) -> str:
    joined = " ".join(f"{argument.replace(' ', '~')}," for argument in arguments)[:-1]
    if len(function) + len(joined) < 72:
        return f"{function}({joined.replace('~', ' ')})"
    wrapped = textwrap.fill(
        joined, 90, initial_indent="    ", subsequent_indent="    ", break_long_words=False
    )
    return f"{function}(\n{wrapped.replace('~', ' ')})"


def as_comment(text: str) -> str:
    """Any text as one line that stays inside a comment of either kind.

    Whatever a user wrote reaches a program through this, or through the grammar of expressions.
    """
    plain = "".join(c if c.isprintable() else " " for c in text)
    return re.sub(r"\*(?=/)|/(?=\*)", r"\g<0>.", " ".join(plain.split()))


def commented(line: str, comment: str) -> str:
    """The comment follows the line if both fit, and else stands above it."""
    comment = as_comment(comment)
    if len(line) + len(comment) < 92:
        return f"{line} // {comment}" if comment else line
    above = textwrap.wrap(comment, 96, initial_indent="// ", subsequent_indent="// ")
    return "\n".join([*above, line])


def without_comments(code: str) -> str:
    return re.sub(r'(?s)//[^\n]*|/\*.*?\*/|"[^"]*"', lambda m: m[0] * m[0].startswith('"'), code)


def renamed(code: str, names: Mapping[str, str]) -> str:
    return re.sub(r"\w+", lambda word: names.get(word[0], word[0]), code)
