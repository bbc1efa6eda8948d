"""What Word and Excel have in common: an optional library, and text in XML."""

import html
import re
from importlib import import_module
from typing import Any

from mintest._report.phrases import Markup, Phrase, phrase, plain

BOLD = ("tier", "panel")  # styles of rows
ITALIC = ("group", "tier")


def library(module: str, package: str, method: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{method} needs {package}, which is not installed. Install it with "
            f'`pip install {package}` or, in a clone, `pip install ".[office]"`.'
        ) from error


def runs(text: Phrase) -> list[tuple[str, bool]]:
    """A phrase as pieces that XML can hold, each with whether it is italic."""
    pieces = []
    for piece in text:
        if isinstance(piece, Markup):
            parts = enumerate(re.split("</?i>", piece.html))
            pieces += [(html.unescape(part), i % 2 == 1) for i, part in parts if part]
        else:
            # A `Latex` string has kept its control characters until now.
            pieces.append((plain(phrase(str(plain((piece,))))), False))
    return pieces
