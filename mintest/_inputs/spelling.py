"""Labels that mark a missing value, or spell another label in a second way."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

from mintest._core.messages import listing

# Never a label: blanks, and the marks that Stata, pandas and spreadsheets leave.
_MISSING_MARK = re.compile(
    r"|\.[a-z]?|[-?\u2013\u2014]+|#?n/a|n\.a\.|nan|<na>|#[a-z/0]+[!?]"
)
# These may also be a region or a plan, but hardly an arm.
_MISSING_WORDS = ("na", "null", "missing")
# What exports leave in a label: colour codes, HTML tags and invisible characters.
_DEBRIS = re.compile(
    r"\x1b\[[\d;]*m|</?[bipu]>|<br ?/?>|&nbsp;|[\s\x00-\x1f\ufeff\u200b]"
)
# A categorical with more labels than this holds identifiers, not words.
_MOST_WORDS = 20


def looks_missing(key: str, words_too: bool) -> bool:
    return bool(_MISSING_MARK.fullmatch(key)) or (words_too and key in _MISSING_WORDS)


def as_number(level: Any) -> float | None:
    """The number that a level is or spells, if any."""
    try:
        return float(level)
    except (TypeError, ValueError, OverflowError):
        return None


def bare(label: str, keep_case: bool = False) -> str:
    """A label without case, spaces and wrapping, which seldom tell two values apart."""
    if not (label.isascii() and label.isalnum()):
        label = _DEBRIS.sub("", unicodedata.normalize("NFKC", label))
        label = re.sub(r"""^([*_`"']+)(.+)\1$""", r"\2", label)
        label = re.sub(r"(?<=\w\w)\.$", "", label)
    return label if keep_case else label.casefold()


def are_identifiers(labels: Sequence[Any]) -> bool:
    """Whether a categorical's labels are codes such as "aB", in which case counts."""
    texts = [str(label) for label in labels]
    if len(texts) > _MOST_WORDS or all(len(text) == 1 for text in texts):
        return True
    return any(re.fullmatch(r"\d*[a-z]\d*[A-Z]\w*", text) for text in texts)


def check_spelling(
    levels: list[Any], what: str, *, is_treatment: bool, declared: bool
) -> None:
    """Refuse labels that would make a group of missing values, or split a group."""
    keep_case = declared and are_identifiers(levels)
    spellings: dict[str, list[Any]] = {}
    for level in levels:
        key = bare(str(level), keep_case)
        is_a_name = declared and level == "Nan"
        if looks_missing(key.casefold(), is_treatment) and not is_a_name:
            raise ValueError(
                f"{what} holds {level!r}, which looks like a missing value. "
                "Replace it with NaN, or give it another name."
            )
        if not is_treatment and re.search(r"\d\s+\d", str(level)):
            key = str(level).strip()  # "1 12" is not "11 2"
        if is_treatment and (number := as_number(key)) is not None:
            key = f"{number:.13g}"  # "1" and "1.0"; 0.3 and 0.1 + 0.2
        spellings.setdefault(key, []).append(level)
    if clashes := [variants for variants in spellings.values() if len(variants) > 1]:
        raise ValueError(
            f"{what} spells one value in several ways: {listing(clashes[0])}. Unify "
            f"them with {_unifier(levels, clashes)}. If they do differ, number them "
            "with data.groupby(column).ngroup()."
        )


def _unifier(levels: list[Any], clashes: list[list[Any]]) -> str:
    """A method call that leaves one spelling of each value."""
    if all(isinstance(level, str) for level in levels) and all(
        len({text.strip().lower() for text in variants}) == 1 for variants in clashes
    ):
        return ".str.strip().str.lower()"
    tidiest_first = [sorted(v, key=lambda x: len(str(x))) for v in clashes[:8]]
    recoding = {other: first for first, *rest in tidiest_first for other in rest}
    return f".replace({recoding})" + " and the like" * (len(clashes) > 8)
