"""Writing a table out, under a name that suits it and never by halves."""

import io
import os
import re
import shutil
import uuid
from pathlib import Path
from typing import IO, Any

Destination = str | os.PathLike[str] | IO[str]
BinaryDestination = str | os.PathLike[str] | IO[bytes]

_WRITERS = {
    ".tex": ("to_latex", "LaTeX source"),
    ".md": ("to_markdown", "Markdown"),
    ".docx": ("to_docx", "a Word document"),
    ".xlsx": ("to_excel", "an Excel workbook"),
}
# Names that promise some program a format of its own.
_CLAIMED = re.compile(
    r"\.(do[ct][xm]?|xls[xmb]?|pptx?|od[tsp]|rtf|pdf|html?|[ct]sv|tex"
    r"|md|ipynb|json|png|jpe?g|svg)"
)
_MARKDOWN = (".markdown", ".qmd", ".rmd")


def check_name(destination: object, suffix: str) -> None:
    """Refuse a name under which the file would fail to open."""
    name = destination
    if not isinstance(name, str | os.PathLike):
        name = getattr(destination, "name", "")
    path = Path(name if isinstance(name, str | os.PathLike) else "")
    given = ".md" if path.suffix.lower() in _MARKDOWN else path.suffix.lower()
    if given != suffix and _CLAIMED.fullmatch(given):
        method, content = _WRITERS[suffix]
        other = f", or use {_WRITERS[given][0]}" if given in _WRITERS else ""
        raise ValueError(
            f"{method} writes {content}, which {path.name!r} must not hold. Name it "
            f"{path.stem + suffix!r}{other}."
        )


def deliver(destination: Destination | None, source: str) -> str | None:
    """Write it, or without a destination return it."""
    if destination is None:
        return source
    write(destination, source)
    return None


def write(destination: Any, content: str | bytes) -> None:
    """Write to an open file, or to a path; text goes there as UTF-8."""
    text = isinstance(content, str)
    if isinstance(destination, str | os.PathLike):
        data = content.encode() if isinstance(content, str) else content
        _replace_file(Path(destination), data)
    elif hasattr(destination, "write") and (
        text or not isinstance(destination, io.TextIOBase)
    ):
        destination.write(content)
    else:
        option, kind = ("buf", "text") if text else ("path", "binary")
        raise TypeError(
            f"{option} must be a path or an open {kind} file, not {destination!r}."
        )


def _replace_file(path: Path, data: bytes) -> None:
    """Write beside the file and rename, so that it is never half written."""
    path = path.expanduser()
    if path.exists() and not path.is_file():
        # A pipe or a device must not be renamed over; a directory raises here.
        path.write_bytes(data)
        return
    path = path.resolve()  # a link keeps pointing at the table
    if not path.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot write {path.name!r}: the folder {str(path.parent)!r} does not "
            "exist. Create it first."
        )
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.write_bytes(data)
        if path.exists():
            shutil.copymode(path, draft)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
