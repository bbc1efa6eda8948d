"""A warning to the author, as one sentence for the reader."""

import re

from mintest._report.contents.names import Namer
from mintest._report.phrases import Phrase, phrase, prose
from mintest._report.view import ResultView

_QUOTED = re.compile(r"""(?<!\w)(?:'((?:[^']|'(?=\w))+?)'|"([^"]+)")(?!\w)""")
_CODE = r"\w[=(_\[]"
_CONSEQUENCE = re.compile(r"the (?:joint )?p-values (?:may be|are) (?:too \w+|wrong)")


def caution(warning: str, result: ResultView, namer: Namer) -> Phrase:
    """A warning states its trouble first. Its remedies, and all Python, stay behind."""
    # The names in it are the user's text, and might look like code or end a sentence.
    quoted = [single or double for single, double in _QUOTED.findall(warning)]
    numbers = iter(range(len(quoted)))
    masked = _QUOTED.sub(lambda _: f"\0{next(numbers)}\0", warning)
    text = re.split(r"\.(?: |$)", masked, maxsplit=1)[0]
    text = re.sub(rf" \([^()]* = [^()]*\)|; [^;]*{_CODE}.*", "", text)
    text = re.sub(r"method=(\0\d+\0)", r"the \1 method", text)
    text = re.sub(r"(?<=\w)=(?=\0)", " ", text)
    text = re.sub(r"(?<=\w)=(?=[ ,]|$)", "", text)
    text = re.sub(rf"(^|[,:] )[^,:]*{_CODE}.*", "", text)
    text = text or "The analysis gave a warning"
    if (found := _CONSEQUENCE.search(masked)) and "p-value" not in text:
        text += f", so {found[0]}"

    names = zip(result.labels, namer.names(result), strict=True)
    shown = {label.name: name.comparison for label, name in names}
    parts: list[Phrase] = []
    for i, piece in enumerate(text.replace("for outcome \0", "for \0").split("\0")):
        name = quoted[int(piece)] if i % 2 else ""
        parts.append((shown.get(name) or namer.outcome(name)) if name else prose(piece))
    return phrase("Caution: ", *parts, ".")
