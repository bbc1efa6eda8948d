"""What the user holds: a summary or a table, ready in three formats."""

import os
import re
import shutil
import uuid
from pathlib import Path
from typing import IO, overload

from mintest._core.messages import warn
from mintest._report.html import render_html
from mintest._report.latex.source import latex_problems, render_latex
from mintest._report.model import Sheet
from mintest._report.text import render_text

Destination = str | os.PathLike[str] | IO[str]
# Files that another program would fail to open, if they held LaTeX.
_OTHER_FORMATS = re.compile(
    r"\.(do[ct][xm]?|xls[xmb]?|pptx?|od[tsp]|rtf|pdf|html?|[ct]sv)"
)


class _Document:
    _text_width = 0  # the least; a table grows as it must

    def __init__(self, sheet: Sheet, environment: str, label: str | None) -> None:
        self._sheet = sheet
        self._environment = environment
        self._label = label

    def as_text(self) -> str:
        """Return plain text, for a terminal or a log."""
        return render_text(self._sheet, self._text_width)

    def as_html(self) -> str:
        """Return an HTML fragment that carries its own styles."""
        return render_html(self._sheet)

    def as_latex(self) -> str:
        """Return LaTeX source, for a document that loads booktabs."""
        source = self._repr_latex_()
        for problem in latex_problems(source, self._sheet, self._environment):
            warn(problem)
        return source

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        # A notebook asks for this at every display, so it gives no warnings.
        return render_latex(self._sheet, self._environment, self._label)


class Summary(_Document):
    """The summary of a test. Print it, or let a notebook show it."""

    _text_width = 78  # as statsmodels' own

    def __init__(self, sheet: Sheet) -> None:
        super().__init__(sheet, "inline", None)


class Table(_Document):
    """A table for a paper. Print it, let a notebook show it, or write it out."""

    @overload
    def to_latex(self, buf: None = None) -> str: ...
    @overload
    def to_latex(self, buf: Destination) -> None: ...
    def to_latex(self, buf: Destination | None = None) -> str | None:
        """Return the LaTeX source, or write it out.

        Parameters
        ----------
        buf : str, path or open text file, optional
            Where to write. A path is written as UTF-8, and a failed write leaves
            an existing file as it was.

        Returns
        -------
        str or None
            The source, if `buf` is None.
        """
        _check_suffix(buf)
        source = self.as_latex()
        if buf is None:
            return source
        if isinstance(buf, str | os.PathLike):
            _replace_file(Path(buf), source)
        elif hasattr(buf, "write"):
            buf.write(source)
        else:
            raise TypeError(f"buf must be a path or an open text file, not {buf!r}.")
        return None


def _check_suffix(buf: object) -> None:
    name = buf if isinstance(buf, str | os.PathLike) else getattr(buf, "name", "")
    path = Path(name if isinstance(name, str | os.PathLike) else "")
    if _OTHER_FORMATS.fullmatch(path.suffix.lower()):
        raise ValueError(
            f"to_latex writes LaTeX source, which {path.name!r} must not hold. Name "
            f"it {path.stem + '.tex'!r}. For Word or Excel, save "
            "mintest.summary_table({heading: result}).as_html() as an .html file, "
            "which both open."
        )


def _replace_file(path: Path, text: str) -> None:
    """Write beside the file and rename, so that it is never half written."""
    path = path.expanduser()
    if path.exists() and not path.is_file():
        # A pipe or a device must not be renamed over; a directory raises here.
        path.write_text(text, encoding="utf-8")
        return
    path = path.resolve()  # a link keeps pointing at the table
    if not path.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot write {path.name!r}: the folder {str(path.parent)!r} does not "
            "exist. Create it first."
        )
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.write_text(text, encoding="utf-8")
        if path.exists():
            shutil.copymode(path, draft)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
