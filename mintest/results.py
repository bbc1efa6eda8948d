"""The result of a combined test."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import IO, TYPE_CHECKING, Any, Literal, NoReturn

import numpy as np
import pandas as pd

from mintest import _storage
from mintest._adjust.closure import closed_combined, closed_wald
from mintest._adjust.equivalence import equivalence_pvalues, holm, read_range
from mintest._adjust.intervals import intervals
from mintest._adjust.qvalues import qvalues
from mintest._core.by_outcome import joint_pvalues
from mintest._core.family import MOST_TO_CLOSE
from mintest._core.keys import index_of
from mintest._core.messages import check_alpha, check_choice
from mintest._core.options import Numbers
from mintest._docstrings import documented
from mintest._keywords import suggesting
from mintest._methods import METHODS
from mintest._null.plan import why_no_wald
from mintest._procedure import Record
from mintest._report.contents.journal import journal_table
from mintest._report.contents.summary import summarise
from mintest._report.contents.table_options import TableOptions
from mintest._report.documents import Summary
from mintest._report.maketables import (
    coefficient_table,
    dependent_variable,
    table_statistic,
)
from mintest._report.plots.along import plot_along
from mintest._report.plots.forest import forest_plot
from mintest._report.view import Reference, ResultView
from mintest._resampling.summaries import MOST_TO_KEEP

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LOCAL_TESTS = ("wald", "minp", "combined")


class CombinedMinPTest:
    """A global test and step-down p-values that share one error rate.

    `combined_test`, `treatment_effects`, `mean_test` and `from_estimates` return it.
    It is immutable, can be pickled, and does not hold your data.

    Examples
    --------
    >>> import numpy as np
    >>> import mintest
    >>> result = mintest.from_estimates([1.8] * 10, np.eye(10))
    >>> print(f"Wald {result.global_pvalue:.5f}, MinP {result.minp_pvalue:.2f}")
    Wald 0.00034, MinP 0.53
    >>> print(f"combined {result.pvalue:.3f}")
    combined 0.004
    """

    __slots__ = ("_record",)
    _record: Record

    def __init__(self, _record: Record) -> None:
        object.__setattr__(self, "_record", _record)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(
            f"A result cannot be changed; run the test again to set {name}."
        )

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError("A result cannot be changed.")

    def __getstate__(self) -> dict[str, Any]:
        return _storage.store(self._record)

    def __setstate__(self, state: dict[str, Any]) -> None:
        object.__setattr__(self, "_record", _storage.restore(state))

    @property
    def pvalue(self) -> float:
        """The combined p-value of the global null, that every hypothesis is true."""
        return self._record.adjusted.combined

    @property
    def global_test(self) -> str | None:
        """The global test used: "wald", "sum", "squares", "custom" or None."""
        return self._record.plan.global_test

    @property
    def global_statistic(self) -> float | None:
        """The global test's statistic; for the Wald test, in its chi-square form."""
        return self._record.global_statistic

    @property
    def global_df(self) -> int | None:
        """The rank of the covariance for the Wald test; otherwise None."""
        return self._record.global_df

    @property
    def global_pvalue(self) -> float | None:
        """The p-value of the global test alone."""
        pvalue = self._record.law.global_pvalue
        return None if pvalue is None else float(pvalue)

    @property
    def global_first_step(self) -> float | None:
        """The global test's p-value, adjusted for having looked at the others too."""
        return self._record.adjusted.global_first_step

    @property
    def minp_pvalue(self) -> float:
        """The p-value of the MinP test of the global null alone."""
        return self._record.adjusted.minp_pvalue

    @property
    def alpha(self) -> float:
        """The familywise error rate at which `reject` is decided."""
        return self._record.alpha

    @property
    def method(self) -> str:
        """How the null distribution was obtained: the method that ran, never "auto"."""
        return self._record.method

    @property
    def method_options(self) -> dict[str, Any]:
        """The keywords that give these numbers again without ``method="auto"``."""
        keywords = dict(self._record.method_options)
        if "corrections" in keywords:
            keywords["corrections"] = list(keywords["corrections"])
        return keywords

    @property
    def reason(self) -> str | None:
        """Why ``method="auto"`` ran this method, as a sentence; otherwise None."""
        return self._record.reason

    @property
    def seed(self) -> int | None:
        """Pass it as `rng` to get this result again; None if nothing was random."""
        return None if self._record.drawn is None else self._record.drawn.seed

    def summary_frame(self, monotone: bool = True) -> pd.DataFrame:
        """The table of estimates and p-values, one row for each hypothesis.

        Parameters
        ----------
        monotone : bool
            If False, `minp` and `step_down` are each step's own value, as the paper
            prints them, and not running maxima. `reject` is the same either way.

        Returns
        -------
        pandas.DataFrame
            `estimate`, `std_err`, `statistic` and `nobs` (missing for
            `from_estimates`); the raw `pvalue`; the ordinary step-down `minp`; the
            combined test's `first_step` and `step_down`; and `reject`. With `takeup`,
            also `first_stage` and `first_stage_f`; with `tiers`, `tier`.

        Examples
        --------
        >>> import mintest
        >>> result = mintest.from_estimates([3.0, 0.5], [[1, 0], [0, 1]])
        >>> result.summary_frame()[["pvalue", "step_down", "reject"]].round(2)
                    pvalue  step_down  reject
        hypothesis
        x1            0.00       0.01    True
        x2            0.62       0.62   False
        """
        family, adjusted = self._record.family, self._record.adjusted
        counted = not np.isnan(family.nobs).any()
        columns: dict[str, Any] = {
            "estimate": family.estimates,
            "std_err": family.std_err,
            "statistic": family.statistics,
            "nobs": family.nobs.astype(np.int64) if counted else family.nobs,
            "pvalue": self._record.pvalues,
            "minp": adjusted.minp if monotone else adjusted.own_minp,
            "first_step": adjusted.first_step,
            "step_down": adjusted.step_down if monotone else adjusted.own_step_down,
            "reject": adjusted.step_down <= self.alpha,
        }
        if self._record.plan.tiers is not None:
            columns["tier"] = np.array(self._record.plan.tiers, dtype=np.int64) + 1
        columns.update(family.experiment.columns if family.experiment else ())
        return pd.DataFrame(columns, index=self._index(), copy=True)

    def cov_params(self) -> pd.DataFrame:
        """The joint covariance of the estimates.

        Examples
        --------
        >>> import mintest
        >>> result = mintest.from_estimates([3.0, 0.5], [[4, 1], [1, 2]])
        >>> print(result.cov_params().loc["x1", "x2"])
        1.0
        """
        index = self._index()
        return pd.DataFrame(self._record.family.cov, index, index, copy=True)

    def conf_int(
        self, alpha: float | None = None, adjust: str | None = "first_step"
    ) -> pd.DataFrame:
        """Confidence intervals; one-sided hypotheses get one infinite end.

        Parameters
        ----------
        alpha : float, optional
            One less the coverage. By default, the test's own `alpha`.
        adjust : {"first_step", "minp", None}
            "first_step" gives simultaneous intervals that exclude the null value just
            when `first_step` is at most `alpha`; "minp" the usual max-t intervals;
            None pointwise ones. They follow `importance`. With `tiers` they are
            simultaneous within each, whether or not the test reaches it. With `graph`
            they are the max-t intervals of all the rows, in which it has no part.

        Returns
        -------
        pandas.DataFrame
            The columns `lower` and `upper`.

        Examples
        --------
        >>> import numpy as np
        >>> import mintest
        >>> result = mintest.from_estimates(np.zeros(5), np.eye(5))
        >>> print(result.conf_int(adjust="minp")["upper"].iloc[0].round(2))
        2.57
        """
        alpha = self.alpha if alpha is None else alpha
        check_alpha(alpha)
        check_choice("adjust", adjust, ("first_step", "minp", None))
        record = self._record
        tested = record.family, record.pivot, record.plan, record.tiers
        lower, upper = intervals(*tested, record.split, alpha, adjust)
        return pd.DataFrame({"lower": lower, "upper": upper}, index=self._index())

    def closed(self, local: str = "wald") -> pd.Series:
        """Closed-testing p-values: the largest over all subsets that hold a hypothesis.

        Parameters
        ----------
        local : {"wald", "minp", "combined"}
            The test of each subset. "wald" takes up to 18 hypotheses, or 12 if you
            asked for resampling; "combined" up to 12; "minp", which equals the `minp`
            column, any number. With `tiers` only "minp" exists, and with `importance`
            or `graph` "wald" does not.

        Returns
        -------
        pandas.Series

        Examples
        --------
        >>> import mintest
        >>> result = mintest.from_estimates([1.8, 1.8], [[1, 0], [0, 1]])
        >>> result.closed().round(4).tolist()
        [0.0719, 0.0719]
        """
        check_choice("local", local, _LOCAL_TESTS)
        record = self._record
        if local == "minp" or (local == "combined" and self.global_test is None):
            values = record.adjusted.minp
        else:
            if reason := self._why_not_closed(local):
                others = [k for k in _LOCAL_TESTS if not self._why_not_closed(k)]
                calls = " or ".join(f"closed({other!r})" for other in others)
                raise ValueError(f"{reason}. Use {calls}.")
            values = np.full(len(record.family), np.nan)
            values[record.family.testable] = (
                closed_wald(record.law)
                if local == "wald"
                else closed_combined(record.law, record.split, self.pvalue)
            )
        return pd.Series(values, self._index(), name="closed", copy=True)

    def qvalues(self, method: str = "bh") -> pd.Series:
        """q-values, which control the false discovery rate, from the raw p-values.

        Parameters
        ----------
        method : {"bh", "by", "sharpened"}
            Benjamini and Hochberg's, Benjamini and Yekutieli's, or the sharpened
            two-stage q-values of Anderson (2008).

        Returns
        -------
        pandas.Series

        Examples
        --------
        >>> import mintest
        >>> result = mintest.from_estimates([3.0, 0.5], [[1, 0], [0, 1]])
        >>> result.qvalues().round(4).tolist()
        [0.0054, 0.6171]
        """
        values, testable = self._record.pvalues, self._record.family.testable
        values[testable] = qvalues(values[testable], method)
        return pd.Series(values, self._index(), name="qvalue")

    def equivalence(
        self,
        margin: float | Numbers | None = None,
        *,
        limits: tuple[float, float] | Mapping[Any, tuple[float, float]] | None = None,
    ) -> pd.DataFrame:
        """Test that each effect lies within a margin of its null value.

        These are two one-sided tests, on the law behind the raw p-values. They make a
        family of their own, in which `importance` and `tiers` have no part.

        Parameters
        ----------
        margin : float, list or dict, optional
            The smallest effect that would matter, in each estimate's units: one for
            all, one for each row, or a dict by outcome or by hypothesis.
        limits : (float, float) or dict, optional
            In place of a margin, the two ends of the range, such as ``(0.8, 1.25)``
            for a ratio: one pair for all, or a dict by outcome or by hypothesis.

        Returns
        -------
        pandas.DataFrame
            `pvalue`; `adjusted`, by Holm's method; and `equivalent`, which is whether
            that is at most `alpha`.

        Examples
        --------
        >>> import mintest
        >>> result = mintest.from_estimates([0.1, 0.4], [[0.01, 0], [0, 0.01]])
        >>> result.equivalence(0.5)["equivalent"].tolist()
        [True, False]
        """
        record = self._record
        ends = read_range(margin, limits, record.family)
        pvalues = equivalence_pvalues(record.pivot, record.tiers, *ends)
        adjusted = holm(pvalues)
        columns = {"pvalue": pvalues, "adjusted": adjusted}
        return pd.DataFrame(
            columns | {"equivalent": adjusted <= self.alpha}, self._index()
        )

    def summary(self) -> Summary:
        """A report to print or to show in a notebook, which ends with the decision.

        Returns
        -------
        Summary
            It has `as_text()`, `as_html()` and `as_latex()`.

        Examples
        --------
        >>> import mintest
        >>> result = mintest.from_estimates([3.0, 0.5], [[1, 0], [0, 1]])
        >>> "Wald" in result.summary().as_text()
        True
        """
        return summarise(self._view())

    @suggesting
    @documented
    def to_latex(
        self,
        buf: str | PathLike[str] | IO[str] | None = None,
        *,
        caption: str | None = None,
        label: str | None = None,
        labels: Mapping[Any, str] | None = None,
        columns: Sequence[str] | Mapping[str, str | None] | None = None,
        digits: int | Mapping[Any, int] | None = None,
        p_digits: int | None = 3,
        stars: bool | Sequence[float] | None = False,
        notes: str | Sequence[str] | None = None,
        default_note: bool | Literal["full"] | None = True,
        foot: Mapping[str, Sequence[Any]] | None = None,
        numbered: bool | None = False,
        layout: Literal["list", "wide", "balance"] | None = "list",
        total: bool | None = False,
        median: Sequence[str] | None = None,
        environment: Literal["table", "longtable", "tabular"] | None = "table",
    ) -> str | None:
        """A table for a journal, set with booktabs.

        Parameters
        ----------
        buf : path or open file, optional
            Where to write it. By default it is returned.
        {table}

        Returns
        -------
        str or None
            The source, if `buf` is None.

        Examples
        --------
        >>> import mintest
        >>> result = mintest.from_estimates([3.0, 0.5], [[1, 0], [0, 1]])
        >>> "toprule" in result.to_latex(caption="Effects")
        True
        """
        options = TableOptions.of(locals())
        return journal_table({None: self._view()}, options).to_latex(buf)

    @suggesting
    @documented
    def to_markdown(
        self,
        buf: str | PathLike[str] | IO[str] | None = None,
        *,
        caption: str | None = None,
        labels: Mapping[Any, str] | None = None,
        columns: Sequence[str] | Mapping[str, str | None] | None = None,
        digits: int | Mapping[Any, int] | None = None,
        p_digits: int | None = 3,
        stars: bool | Sequence[float] | None = False,
        notes: str | Sequence[str] | None = None,
        default_note: bool | Literal["full"] | None = True,
        foot: Mapping[str, Sequence[Any]] | None = None,
        numbered: bool | None = False,
        layout: Literal["list", "wide", "balance"] | None = "list",
        total: bool | None = False,
        median: Sequence[str] | None = None,
    ) -> str | None:
        """A pipe table that GitHub, Pandoc and Quarto all read.

        Parameters
        ----------
        buf : path or open file, optional
            Where to write it. By default it is returned.
        {table}

        Returns
        -------
        str or None
            The Markdown, if `buf` is None.

        Examples
        --------
        >>> import mintest
        >>> result = mintest.from_estimates([3.0, 0.5], [[1, 0], [0, 1]])
        >>> result.to_markdown(caption="Effects").startswith("**Effects**")
        True
        """
        options = TableOptions.of(locals())
        return journal_table({None: self._view()}, options).to_markdown(buf)

    @suggesting
    @documented
    def to_docx(
        self,
        path: str | PathLike[str] | IO[bytes],
        *,
        caption: str | None = None,
        labels: Mapping[Any, str] | None = None,
        columns: Sequence[str] | Mapping[str, str | None] | None = None,
        digits: int | Mapping[Any, int] | None = None,
        p_digits: int | None = 3,
        stars: bool | Sequence[float] | None = False,
        notes: str | Sequence[str] | None = None,
        default_note: bool | Literal["full"] | None = True,
        foot: Mapping[str, Sequence[Any]] | None = None,
        numbered: bool | None = False,
        layout: Literal["list", "wide", "balance"] | None = "list",
        total: bool | None = False,
        median: Sequence[str] | None = None,
    ) -> None:
        """A table for a journal, as a Word document. It needs the extra ``office``.

        Parameters
        ----------
        path : path or open binary file
            Where to write it. A failed write leaves an existing file as it was.
        {table}

        Examples
        --------
        >>> import io
        >>> import mintest
        >>> result = mintest.from_estimates([3.0, 0.5], [[1, 0], [0, 1]])
        >>> result.to_docx(io.BytesIO(), caption="Effects", columns="brief")
        """
        options = TableOptions.of(locals())
        journal_table({None: self._view()}, options).to_docx(path)

    @suggesting
    @documented
    def to_excel(
        self,
        path: str | PathLike[str] | IO[bytes],
        *,
        caption: str | None = None,
        labels: Mapping[Any, str] | None = None,
        columns: Sequence[str] | Mapping[str, str | None] | None = None,
        digits: int | Mapping[Any, int] | None = None,
        p_digits: int | None = 3,
        stars: bool | Sequence[float] | None = False,
        notes: str | Sequence[str] | None = None,
        default_note: bool | Literal["full"] | None = True,
        foot: Mapping[str, Sequence[Any]] | None = None,
        numbered: bool | None = False,
        layout: Literal["list", "wide", "balance"] | None = "list",
        total: bool | None = False,
        median: Sequence[str] | None = None,
    ) -> None:
        """A table as an Excel workbook, unrounded. It needs the extra ``office``.

        Parameters
        ----------
        path : path or open binary file
            Where to write it. A failed write leaves an existing file as it was.
        {table}

        Examples
        --------
        >>> import io
        >>> import mintest
        >>> result = mintest.from_estimates([3.0, 0.5], [[1, 0], [0, 1]])
        >>> result.to_excel(io.BytesIO(), caption="Effects", columns="brief")
        """
        options = TableOptions.of(locals())
        journal_table({None: self._view()}, options).to_excel(path)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        labels: Mapping[Any, str] | None = None,
        along: Literal["by", "outcome"] | None = None,
        numbers: bool = True,
    ) -> Axes:
        """Plot the estimates with their intervals. It needs matplotlib.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw, in one panel. By default, in a new figure with a panel for
            each unit or scale.
        labels : dict, optional
            Display names for outcomes, arms and coefficients.
        along : {"by", "outcome"}, optional
            Run the subgroups along the x axis with their simultaneous band, as in an
            event study, or the outcomes, as for quantiles. By default, a forest plot.
        numbers : bool, default True
            Whether a forest plot has the figures at its side.

        Returns
        -------
        matplotlib.axes.Axes
            The first panel; its `figure` holds them all.

        Examples
        --------
        >>> import mintest
        >>> axes = mintest.from_estimates([3.0, 0.5], [[1, 0], [0, 1]]).plot()
        """
        check_choice("along", along, ("by", "outcome", None))
        if not isinstance(numbers, bool):
            raise TypeError(f"numbers must be True or False, not {numbers!r}.")
        if along:
            return plot_along(self._view(), along, ax, labels=labels)
        return forest_plot(self._view(), ax, labels=labels, numbers=numbers)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return coefficient_table(self._view())

    @property
    def __maketables_depvar__(self) -> str:
        return dependent_variable(self._view())

    def __maketables_stat__(self, key: str) -> Any:
        return table_statistic(self._view(), key)

    def _index(self) -> pd.Index:
        return index_of(self._record.family)

    def _why_not_closed(self, local: str) -> str | None:
        record = self._record
        if local == "minp" or (local == "combined" and self.global_test is None):
            return None
        if len(record.plan.by_tier) > 1:
            return f"closed({local!r}) would ignore the order of the tiers"
        if record.plan.graph is not None:
            return f"closed({local!r}) would ignore the graph"
        if local == "wald" and record.plan.weighted:
            return "The Wald test of a subset would ignore importance"
        k, resampled = (
            np.count_nonzero(record.family.testable),
            record.drawn is not None,
        )
        asked_for_draws = resampled and record.reason is None
        limit = (
            MOST_TO_CLOSE if local == "wald" and not asked_for_draws else MOST_TO_KEEP
        )
        if k > limit:
            return (
                f"closed({local!r}) would test all 2^{k} subsets of {k} hypotheses; "
                f"the limit is {limit}"
            )
        if local == "combined" and self.global_test == "custom":
            return (
                "Your own global_test function is defined for the whole family, not "
                "for its subsets"
            )
        tested = record.family.only(record.family.testable)
        if local == "wald" and not record.plan.two_sided.all():
            return (
                "The Wald test ignores direction, so it cannot test one-sided "
                "hypotheses"
            )
        if local == "wald" and (reason := why_no_wald(tested, resampled)):
            return f"The Wald test does not exist: {reason}"
        return None

    def _view(self) -> ResultView:
        record = self._record
        family = record.family
        described = family.experiment or family.fit_design
        design = vars(described) if described else {}
        method, weights = METHODS[self.method], record.plan.importance
        return ResultView(
            frame=self.summary_frame(),
            labels=family.labels,
            null_values=family.null_values,
            alternatives=record.plan.alternatives,
            alpha=self.alpha,
            method=self.method,
            method_title=method.title,
            reason=record.reason,
            permuted=method.permutes,
            split=record.split,
            pvalue=self.pvalue,
            minp_pvalue=self.minp_pvalue,
            global_test=self.global_test,
            global_statistic=self.global_statistic,
            global_df=self.global_df,
            global_pvalue=self.global_pvalue,
            global_first_step=self.global_first_step,
            cov_types=family.cov_types,
            reference=Reference("resampling")
            if record.drawn
            else Reference.of(family, method.joint),
            corrections=dict(record.method_options).get("corrections", ()),
            inverted=record.law.inversion is not None,
            resampling=record.drawn,
            warnings=record.warnings,
            n_dropped=family.n_dropped,
            importance=np.array(weights) if weights else None,
            logical=record.plan.logical,
            graph=record.plan.graph is not None,
            scales=family.scales,
            df=family.df,
            **{name: value for name, value in design.items() if name != "columns"},
            conf_int=self.conf_int,
            closed=self.closed,
            qvalues=self.qvalues,
            joint_pvalues=lambda: joint_pvalues(
                family, record.plan.two_sided, record.pvalues
            ),
        )
