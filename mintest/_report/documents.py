"""What the user holds: a summary or a table, ready in each format."""

from typing import overload

from mintest._core.messages import warn
from mintest._report.files import (
    BinaryDestination,
    Destination,
    check_name,
    deliver,
    write,
)
from mintest._report.html import render_html
from mintest._report.latex.source import latex_problems, render_latex
from mintest._report.markdown import render_markdown
from mintest._report.model import Sheet
from mintest._report.office.excel import render_excel
from mintest._report.office.word import render_word
from mintest._report.text import render_text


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
        for problem in latex_problems(source):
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
    """The summary of a test, as `CombinedMinPTest.summary` returns it.

    It holds the design, the table of hypotheses, the global tests, the decision and any
    warnings. Print it, or let a notebook show it.

    Examples
    --------
    >>> import mintest
    >>> summary = mintest.from_estimates([3.0, 0.5], [[1, 0], [0, 1]]).summary()
    >>> "<table" in summary.as_html()
    True
    """

    _text_width = 78  # as statsmodels' own

    def __init__(self, sheet: Sheet) -> None:
        super().__init__(sheet, "inline", None)


class Table(_Document):
    """A table for a paper, as `summary_table` returns it.

    Print it, let a notebook show it, or write it out. Its contents are fixed by the
    options of that call, and are the same in every format. It can be pickled.

    Examples
    --------
    >>> import mintest
    >>> result = mintest.from_estimates([3.0, 0.5], [[1, 0], [0, 1]])
    >>> "toprule" in mintest.summary_table({"Panel A": result}).to_latex()
    True
    """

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
        check_name(buf, ".tex")
        return deliver(buf, self.as_latex())

    @overload
    def to_markdown(self, buf: None = None) -> str: ...
    @overload
    def to_markdown(self, buf: Destination) -> None: ...
    def to_markdown(self, buf: Destination | None = None) -> str | None:
        """Return a pipe table for GitHub, Pandoc or Quarto, or write it out.

        Parameters
        ----------
        buf : str, path or open text file, optional
            Where to write. A path is written as UTF-8, and a failed write leaves
            an existing file as it was.

        Returns
        -------
        str or None
            The Markdown, if `buf` is None.

        Examples
        --------
        >>> import mintest
        >>> result = mintest.from_estimates([3.0, 0.5], [[1, 0], [0, 1]])
        >>> "| **Panel A**" in mintest.summary_table({"Panel A": result}).to_markdown()
        True
        """
        check_name(buf, ".md")
        return deliver(buf, render_markdown(self._sheet))

    def to_docx(self, path: BinaryDestination) -> None:
        """Write the table as a Word document. It needs the extra ``office``.

        Parameters
        ----------
        path : str, path or open binary file
            Where to write. A failed write leaves an existing file as it was.

        Examples
        --------
        >>> import io
        >>> import mintest
        >>> result = mintest.from_estimates([3.0, 0.5], [[1, 0], [0, 1]])
        >>> mintest.summary_table({"Panel A": result}).to_docx(io.BytesIO())
        """
        check_name(path, ".docx")
        write(path, render_word(self._sheet))

    def to_excel(self, path: BinaryDestination) -> None:
        """Write the table, unrounded, as a workbook. It needs the extra ``office``.

        Parameters
        ----------
        path : str, path or open binary file
            Where to write. A failed write leaves an existing file as it was.

        Examples
        --------
        >>> import io
        >>> import mintest
        >>> result = mintest.from_estimates([3.0, 0.5], [[1, 0], [0, 1]])
        >>> mintest.summary_table({"Panel A": result}).to_excel(io.BytesIO())
        """
        check_name(path, ".xlsx")
        write(path, render_excel(self._sheet))
