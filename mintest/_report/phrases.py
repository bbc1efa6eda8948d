"""Text that remembers which of its pieces are raw LaTeX."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import cast

# Adding two strings would forget that one was `Latex`, so the pieces stay apart.
Phrase = tuple[str, ...]

_BLANKS = re.compile(r"[\x00-\x20\x7f-\x9f\u2028\u2029]+")
# Half of an emoji, say, which no file can hold.
_BROKEN = re.compile(r"[\ud800-\udfff\ufffe\uffff]")


class Latex(str):
    r"""Raw LaTeX, passed on purpose.

    Tables escape every ordinary string, so that it prints as typed. A `Latex`
    string goes into the LaTeX source untouched, wherever a label, a heading, a
    caption or a note is accepted.

    Parameters
    ----------
    source : str
        The LaTeX code.
    text : str, optional
        What to show instead in the other formats and in plots. Without it, those
        show the source, and plots hand it to matplotlib's mathtext.

    Notes
    -----
    String operations such as ``+`` and ``format`` return an ordinary string, so
    wrap the finished text.

    Examples
    --------
    >>> import mintest
    >>> result = mintest.from_estimates([2.0, 0.5], [[1, 0], [0, 1]])
    >>> caption = mintest.Latex(r"Tests of $\beta = 0$", text="Tests of beta = 0")
    >>> print(result.to_latex(caption=caption))
    \begin{table}[htbp]
    \centering
    \caption{Tests of $\beta = 0$}
    ...
    """

    text: str | None

    def __new__(cls, source: str, text: str | None = None) -> Latex:
        if not isinstance(source, str) or not isinstance(text, str | None):
            raise TypeError(f"Latex takes strings, not {source!r} and {text!r}.")
        self = super().__new__(cls, _mended(source))
        self.text = text and _mended(text)
        return self

    def __repr__(self) -> str:
        text = "" if self.text is None else f", text={self.text!r}"
        return f"Latex({str(self)!r}{text})"


class Markup(Latex):
    """A piece of our own, spelled for LaTeX, plain text and HTML."""

    html: str

    @classmethod
    def of(cls, source: str, text: str, html: str) -> Markup:
        self = cast(Markup, cls(source, text))
        self.html = html
        return self


def phrase(*parts: str | Phrase) -> Phrase:
    """Put strings and phrases one after another, on one line."""
    pieces = (p for part in parts for p in ([part] if isinstance(part, str) else part))
    return tuple(
        p if isinstance(p, Latex) else _mended(_BLANKS.sub(" ", p)) for p in pieces if p
    )


def _mended(text: str) -> str:
    return _BROKEN.sub("\N{REPLACEMENT CHARACTER}", text)


def capitalised(text: Phrase) -> Phrase:
    """With a capital, unless it starts with LaTeX or a word such as "pH"."""
    if not text or isinstance(text[0], Latex) or not text[0].split(" ")[0].islower():
        return text
    return (text[0][0].upper() + text[0][1:], *text[1:])


def join(separator: str, parts: Iterable[str | Phrase]) -> Phrase:
    """`str.join` for phrases; empty ones are left out."""
    spaced = [item for part in parts if part for item in (separator, part)]
    return phrase(*spaced[1:])


def prose(text: str) -> Phrase:
    """Our own words, with the p of "p-value" and its like set as mathematics."""
    pieces = re.split(r"\b([pq](?=-value)|p(?= [=<])|^N$)", text)
    pieces[1::2] = (Markup.of(f"${p}$", p, f"<i>{p}</i>") for p in pieces[1::2])
    return phrase(*pieces)


def plain(text: Phrase) -> str:
    """The phrase as it reads outside LaTeX."""
    return "".join(
        p.text if isinstance(p, Latex) and p.text is not None else p for p in text
    )
