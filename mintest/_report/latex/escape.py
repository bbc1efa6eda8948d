"""Text as LaTeX source that prints it literally, with no package loaded."""

import unicodedata

from mintest._report.phrases import Latex, Phrase
from mintest._report.widths import LETTER, fragments


def _from_t1(command: str) -> str:
    """A glyph that LaTeX's default font encoding lacks."""
    return rf"\UseTextSymbol{{T1}}{{\{command}}}"


def _pairs(table: str) -> list[tuple[str, str]]:
    return [(entry[0], entry[1:]) for entry in table.split()]


_SYMBOLS = {
    **{char: "\\" + char for char in "_%&#${}"},
    **{
        char: rf"\text{name}{{}}"
        for char, name in _pairs(
            r"\backslash ^asciicircum ~asciitilde <less >greater |bar `asciigrave"
        )
    },
    **{
        char: _from_t1(name)
        for char, name in _pairs(
            '"textquotedbl ðdh ÐDH þth ÞTH đdj ĐDJ ŋng ŊNG «guillemotleft '
            "»guillemotright „quotedblbase"
        )
    },
    **{
        char: rf"$\{name}$"
        for char, name in _pairs(
            "≤le ≥ge ≠ne ≈approx ±pm →to ←leftarrow ↑uparrow ↓downarrow ∞infty "
            "√surd ∑Sigma ∆Delta ∈in \N{MULTIPLICATION SIGN}times \N{MICRO SIGN}mu"
        )
    },
    "\N{MINUS SIGN}": "$-$",
    "\N{REPLACEMENT CHARACTER}": "?",
    "\N{NO-BREAK SPACE}": "~",
    "\N{THIN SPACE}": r"\,",
    "\N{NARROW NO-BREAK SPACE}": r"\,",
    "\N{ZERO WIDTH SPACE}": "",
    "\N{ZERO WIDTH NO-BREAK SPACE}": "",
}
# pdflatex reads these from UTF-8 source as they are.
_NATIVE = "ßæÆœŒøØłŁ¡¿€£¥¢°§¶©®™·•†‡‰¼½¾÷…“”—\u2013\u2018\u2019\u0131"
_ACCENTS = {
    **dict(zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307", "`'^~=u.", strict=True)),
    **dict(zip("\u0308\u030a\u030b\u030c\u0323\u0326\u0327", '"rHvdcc', strict=True)),
    "\u0328": r"UseTextAccent{T1}{\k}",
}
_GREEK_ACCENTS = {"\u0301": "acute", "\u0308": "ddot", "\u0302": "hat", "\u0304": "bar"}
# TeX has no commands for the Greek capitals that look like Latin ones.
_LIKE_LATIN = "ALPHA BETA EPSILON ZETA ETA IOTA KAPPA MU NU OMICRON RHO TAU CHI"
_GREEK_CAPITALS = dict(zip(_LIKE_LATIN.split(), "ABEZHIKMNOPTX", strict=True))
_GREEK_SMALL = {"LAMDA": r"\lambda", "FINAL SIGMA": r"\varsigma", "OMICRON": "o"}


def latex(text: Phrase, *, breakable: bool = False) -> str:
    """Source for a phrase. If `breakable`, lines may break within a long name."""
    return "".join(p if isinstance(p, Latex) else _escape(p, breakable) for p in text)


def unsupported(source: str) -> list[str]:
    """The characters of some source that pdflatex cannot set."""
    return sorted({char for char in source if not char.isascii()} - set(_NATIVE))


def _escape(text: str, breakable: bool) -> str:
    return " ".join(
        r"\allowbreak{}".join(map(_word, fragments(word) if breakable else [word]))
        for word in unicodedata.normalize("NFC", text).split(" ")
    )


def _word(word: str) -> str:
    if word in ("<", ">"):
        return f"${word}$"
    letters = ["", *LETTER.findall(word), ""]
    source = ""
    for before, letter, after in zip(letters, letters[1:], letters[2:], strict=False):
        if letter == "'" and not (before.isalpha() and after.isalpha()):
            source += r"\textquotesingle{}"  # a quote, not an apostrophe
        elif letter in "-," and after == letter:
            source += letter + "{}"  # or the pair would join into another glyph
        else:
            source += _letter(letter)
    return source


def _letter(letter: str) -> str:
    """One character with its accents; unchanged if LaTeX has no way to say it."""
    if letter in _SYMBOLS or letter.isascii():
        return _SYMBOLS.get(letter, letter)
    base, *marks = list(unicodedata.normalize("NFD", letter))
    greek = _greek(base)
    if greek and all(mark in _GREEK_ACCENTS for mark in marks):
        for mark in marks:
            greek = rf"\{_GREEK_ACCENTS[mark]}{{{greek}}}"
        return f"${greek}$"
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        dotless = base in "ij" and unicodedata.combining(marks[0]) == 230  # above
        return "\\" + _ACCENTS[marks[0]] + "{" + "\\" * dotless + base + "}"
    kind = unicodedata.decomposition(base).partition(" ")[0]
    if kind in ("<super>", "<sub>") and letter not in _NATIVE:
        small = "".join(map(_letter, unicodedata.normalize("NFKC", letter)))
        return rf"\text{kind.strip('<>')}script{{{small}}}"
    return letter


def _greek(char: str) -> str | None:
    if not ("\u0391" <= char <= "\u03c9" and char.isalpha()) or char in "\u03aa\u03ab":
        return None
    name = unicodedata.name(char).partition(" LETTER ")[2]
    if char.islower():
        return _GREEK_SMALL.get(name, "\\" + name.lower())
    if name in _GREEK_CAPITALS:
        return rf"\mathrm{{{_GREEK_CAPITALS[name]}}}"
    return "\\" + name.title().replace("Lamda", "Lambda")
