"""Sentences as text above typeset matrices in Jupyter, and plain text elsewhere."""

import html
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .linalg import Array

Row = list[tuple[str, Array]]
_LARGEST_SHOWN = 8
_ROUNDING, _TINY = 1e-12, 1e-9
# MathJax has no escapes inside \text, so these characters are written in math mode, between pieces of text.
_ESCAPES = {
    "\\": r"\backslash ",
    "^": r"\wedge ",
    "~": r"\sim ",
    "<": r"\lt ",
    ">": r"\gt ",
    **{character: "\\" + character for character in "{}$&#%_"},
}


class Displayed:
    """Derives both displays from a summary and rows of named matrices."""

    def _summary(self) -> list[str]:
        raise NotImplementedError

    def _rows(self) -> Iterable[Row]:
        return []

    def __repr__(self) -> str:
        lines = self._summary()
        for row in self._rows():
            for name, M in row:
                prefix = re.sub(r"\\text|[{}]", "", name) + " = "
                text = np.array2string(_denoised(M), precision=5, threshold=_LARGEST_SHOWN**2, prefix=prefix)
                lines.append(prefix + text)
        return "\n".join(lines)

    def _repr_markdown_(self) -> str:
        """Only the matrices are a formula, since a formula cannot wrap."""
        blocks = [_paragraph(sentence) for sentence in self._summary()]
        rows = [r",\quad ".join(f"{name} = {_matrix(M)}" for name, M in row) for row in self._rows() if row]
        if rows:
            blocks.append(r"$\displaystyle\begin{array}{l}" + r" \\[4pt] ".join(rows) + r"\end{array}$")
        return "\n\n".join(blocks)


class _Matrices(Displayed):
    def __init__(self, rows: list[Row]) -> None:
        self._content = rows

    def _summary(self) -> list[str]:
        return []

    def _rows(self) -> list[Row]:
        return self._content


class Folded:
    """Texts and results behind a line that opens them."""

    def __init__(self, parts: Sequence[Any]) -> None:
        self._parts = parts

    def __repr__(self) -> str:
        return "\n".join(map(str, self._parts))

    def _repr_markdown_(self) -> str:
        blocks = [
            part._repr_markdown_() if isinstance(part, Displayed) else _paragraph(str(part)) for part in self._parts
        ]
        return "\n\n".join(["<details><summary>The solution's output</summary>", *blocks, "</details>"])


def show(decimals: int = 4, **matrices: Any) -> Displayed:
    """Display matrices, rounded: typeset in Jupyter, and as plain text elsewhere.

    Each keyword names one array, or a list of arrays with one per player.

    Examples
    --------
    >>> show(K=[3.00001, 4.5])
    K_1 = 3.
    K_2 = 4.5
    """
    rows = []
    for name, value in matrices.items():
        symbol = name if re.fullmatch("[A-Za-z]", name) else _text(name.replace("_", " "))
        if isinstance(value, list):
            rows.append(named(symbol, [np.round(np.asarray(M, dtype=float), decimals) for M in value]))
        else:
            rows.append([(symbol, np.round(np.asarray(value, dtype=float), decimals))])
    return _Matrices(rows)


def named(symbol: str, matrices: Sequence[Array]) -> Row:
    return [(f"{symbol}_{{{i + 1}}}", M) for i, M in enumerate(matrices)]


def cost_rows(Q: Sequence[Array], R: Sequence[Sequence[Array]], S: Sequence[Array] | None) -> list[Row]:
    """One row per player. Cross weights that are zero are left out."""
    rows = []
    for i, Q_i in enumerate(Q):
        row = [(f"Q_{{{i + 1}}}", Q_i)]
        row += [(f"R_{{{i + 1},{j + 1}}}", R_ij) for j, R_ij in enumerate(R[i]) if R_ij.any()]
        rows.append(row if S is None else [*row, (f"S_{{{i + 1}}}", S[i])])
    return rows


def numbers(values: Iterable[float], style: str = ".1e") -> str:
    return ", ".join(format(value, style) for value in values)


def first_few(texts: Sequence[str], most: int = 8) -> str:
    """The first so many texts, with dots for any others."""
    return ", ".join(texts[:most]) + (", ..." if len(texts) > most else "")


def _denoised(M: Array) -> Array:
    """M with zeros for entries that are rounding errors beside the largest, and are tiny in themselves too."""
    largest = np.abs(M[np.isfinite(M)]).max(initial=0)
    return np.where(np.abs(M) <= min(_ROUNDING * largest, _TINY), 0.0, M)


def _paragraph(text: str) -> str:
    """The text as a block of HTML, in which neither Markdown nor MathJax finds anything to act on."""
    escaped = html.escape(text, quote=False)
    # MathJax reads the finished page, but no formula of it can cross a tag.
    escaped = re.sub(r"[$\\`]", lambda found: f"<span>&#{ord(found[0])};</span>", escaped)
    lines = [re.sub("^  ", "&emsp;", line) for line in escaped.splitlines()]
    # An export to LaTeX drops the tag, and breaks the line at the two spaces.
    return "<p>" + "<br>  \n".join(lines) + "</p>"


def _text(name: str) -> str:
    pieces = re.split("([" + re.escape("".join(_ESCAPES)) + "])", " ".join(name.split()))
    return "".join(_ESCAPES.get(piece, rf"\text{{{piece}}}") for piece in pieces if piece)


def _number(value: float) -> str:
    digits, _, exponent = f"{value:.5g}".replace("inf", r"\infty").partition("e")
    return rf"{digits}\cdot 10^{{{int(exponent)}}}" if exponent else digits


def _matrix(M: Array) -> str:
    M = _denoised(np.atleast_2d(M))
    if M.size == 1:
        return _number(M.item())
    if max(M.shape) > _LARGEST_SHOWN:
        return rf"[{M.shape[0]} \times {M.shape[1]} \text{{ matrix}}]"
    return r"\begin{bmatrix}" + r" \\ ".join(" & ".join(map(_number, row)) for row in M) + r"\end{bmatrix}"
