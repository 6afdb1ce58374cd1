"""A fitted model with its tables, diagnostics, predictions and saved file."""

import os
from functools import cached_property
from typing import Any, cast

import pandas as pd

import jc_jax
from jc_jax.data.prepare.pipeline import read_study
from jc_jax.data.study import Study, Usage
from jc_jax.data.tables.records import Records
from jc_jax.errors import DataError
from jc_jax.guards.files import as_path
from jc_jax.guards.text import counted
from jc_jax.methods.base import Method
from jc_jax.methods.record import Record
from jc_jax.model.options import check_level
from jc_jax.prediction.checking import Checking
from jc_jax.prediction.dynamic.limits import with_choice_of_limits
from jc_jax.results.concerns import concerns
from jc_jax.results.diagnostics import Diagnostics
from jc_jax.results.estimates import criteria, inference_data
from jc_jax.results.estimates.causes import compare_causes
from jc_jax.results.estimates.covariance import covariance_table
from jc_jax.results.estimates.hazard_ratio import hazard_ratio_table
from jc_jax.results.estimates.rows import FitRows
from jc_jax.results.printing import display, penalty
from jc_jax.results.printing.blocks import Block, Paragraph, Printable, Printout
from jc_jax.results.printing.notes import note_section
from jc_jax.results.storage import saving
from jc_jax.results.storage.provenance import WHOLE, Provenance, digests

_THE_REST = "The other estimates are in fit.full() and fit.tidy(). (As a flag: --full)"


class Result(Checking, Printable):
    """The base class of `Fit`, which adds only the plots and the report that are drawn from it.

    The `record` holds the estimates and nothing about a single subject. The `study`, the text of
    the `data_warnings` and the `far_measurements` may identify subjects, so a loaded fit lacks
    them.
    """

    def __init__(
        self,
        record: Record,
        study: Study | None = None,
        data_warnings: tuple[str, ...] = (),
        far_measurements: pd.DataFrame | None = None,
    ) -> None:
        if study is not None:  # The fit is new, and not one that was saved.
            record = with_choice_of_limits(record)
        self._record, self._study, self._data_warnings = record, study, data_warnings
        self._warning_count, self._far_measurements = len(data_warnings), far_measurements

    @cached_property
    def _provenance(self) -> Provenance:
        return Provenance.of(self._record, self._study_for(), self._warning_count)

    @cached_property
    def _rows(self) -> FitRows:
        return FitRows(self._record)

    @property
    def model(self) -> "jc_jax.JointModel":
        """The model that was fitted."""
        return cast("jc_jax.JointModel", self._record.design.model)

    @property
    def method(self) -> Method:
        """The method's options. Its ``name`` is, for example, ``"calibration"``."""
        return self._record.method

    @property
    def grid(self) -> tuple[float, ...] | None:
        """The intervals' bounds, also if the model gave their number; None in continuous time."""
        return None if self.model.is_continuous else self._record.design.coding.grid

    @property
    def seed(self) -> int:
        """The seed of every random draw."""
        return self._record.seed

    @property
    def level(self) -> float:
        """The coverage of the intervals."""
        return self._record.level

    @property
    def usage(self) -> Usage:
        """Counts of the subjects, visits, person-periods and events used, and of the rest."""
        return self._record.usage

    @property
    def log_likelihood(self) -> float | None:
        """The log-likelihood, with all constants and on the user's scale, if the method has one."""
        return self._record.estimate.log_likelihood

    @property
    def aic(self) -> float | None:
        """Akaike's information criterion; None with weights, clusters or no maximum."""
        return criteria.aic(self._record)

    @property
    def bic(self) -> float | None:
        """The Bayesian information criterion, whose sample size is the number of subjects."""
        return criteria.bic(self._record)

    @property
    def data_warnings(self) -> tuple[str, ...]:
        """The text of each `DataWarning`. They may name subjects, so a saved fit has none."""
        return self._data_warnings

    @property
    def convergence_warnings(self) -> tuple[str, ...]:
        """The text of each `ConvergenceWarning`."""
        return concerns(self._rows)

    @property
    def diagnostics(self) -> Diagnostics:
        """The status of every optimisation and replicate, and the method's findings."""
        return Diagnostics(self._rows, self._far_measurements)

    @property
    def set_aside(self) -> dict[str, str]:
        """The columns of a `Panel` that could not be markers, each with the reason."""
        table = self._record.estimate.details.get("set_aside", ())
        return {row["column"]: row["reason"] for row in table}

    @property
    def strength(self) -> float | None:
        """The strength of the penalty, or None for a fit with no penalty."""
        return self._record.estimate.details.get("penalty_strength")

    @property
    def versions(self) -> dict[str, str]:
        """The versions of jc-jax, Python and the libraries that made the fit."""
        return dict(self._provenance.versions)

    def full(self) -> Printout:
        """Give the tables that printing a fit leaves out, as well as those that it shows.

        It adds the counts in each interval of a grid, the log ratios with their standard errors,
        the baseline and the markers' model. Print it, or end a notebook's cell with it.

        Examples
        --------
        >>> import jc_jax as jc
        >>> model = jc.JointModel(
        ...     "log(bili)", id="id", time="day", event_time="futime", event="status == 2"
        ... )
        >>> fit = model.fit(jc.datasets.pbc())
        >>> "Mean slope" in str(fit), "Mean slope" in str(fit.full())
        (False, True)
        """
        return Printout([*self._tables(full=True), display.warning_section(self._warnings())])

    def tidy(self, *, level: float | None = None) -> pd.DataFrame:
        """Give every estimate as a row, on the user's own scale.

        Parameters
        ----------
        level : float, optional
            The coverage of the intervals. The default is the fit's.

        Returns
        -------
        DataFrame
            ``parameter``, ``term``, any ``cause``, ``estimate``, ``std_error``, ``conf_low``,
            ``conf_high``; then, where they apply, odds or hazard ratios, ``p_value``,
            ``df``, ``selection_frequency``, ``monte_carlo_error``, ``form``, ``reference`` and
            ``note``. An estimate that diverged, and a limit that is unbounded, are infinite.

        Examples
        --------
        >>> import jc_jax as jc
        >>> model = jc.JointModel(
        ...     "log(bili)", id="id", time="day", event_time="futime", event="status == 2"
        ... )
        >>> model.fit(jc.datasets.pbc()).tidy(level=0.9).iloc[0, :2].tolist()
        ['association', 'log(bili)']
        """
        return self._rows.frame(self.level if level is None else check_level(level))

    def selection(self) -> pd.DataFrame:
        """List the associations of a penalised fit, the strongest first.

        Returns
        -------
        DataFrame
            ``term``, any ``cause``, the ``estimate``, the same ``per_sd`` of the true path, whether
            it is ``selected``, and its ``frequency``: the share of resamples that select it.

        Examples
        --------
        >>> import jc_jax as jc
        >>> model = jc.JointModel(
        ...     jc.Panel("x*"), id="id", time="time", event_time="event_time", event="event"
        ... )
        >>> fit = model.fit(jc.simulate(1000), method=jc.Exact(penalty="lasso"))
        >>> sorted(fit.selection().term[:2])
        ['x1', 'x3']
        >>> fit.penalty_path().query("chosen").strength.iloc[0].item() == fit.strength
        True
        """
        return penalty.selection(self._rows)

    def penalty_path(self) -> pd.DataFrame:
        """Give the associations under each strength of the penalty.

        The markers' model is held at its fitted values along the whole path.

        Returns
        -------
        DataFrame
            ``strength``, ``term``, any ``cause``, ``estimate`` and ``per_sd``; the ``deviance`` in
            cross-validation less its least, with the ``deviance_error``; and whether that strength
            is the one ``chosen``.
        """
        return penalty.path_table(self._rows)

    def covariance(self, markers: Any = None) -> pd.DataFrame:
        """Give the covariance matrix of the random effects, on the user's own scale.

        Parameters
        ----------
        markers : str or list of str, optional
            Those whose effects are wanted. The default is all.

        Examples
        --------
        >>> import jc_jax as jc
        >>> model = jc.JointModel(
        ...     ["x1", "x2"], id="id", time="time", event_time="event_time", event="event"
        ... )
        >>> list(model.fit(jc.simulate()).covariance("x2"))
        ['x2: intercept', 'x2: slope']
        """
        return covariance_table(self._record, markers)

    def hazard_ratio(
        self, term: str, *, at: Any = None, versus: Any = None, given: Any = None
    ) -> pd.DataFrame:
        """Compare the hazard between two values of a marker or a covariate, with all else equal.

        Parameters
        ----------
        term : str
            A marker, a covariate, or another form of a marker, as in ``"log(bili): slope"``.
        at : value or list, optional
            Its values. The default is each other level of a category, four quantiles along a
            curve, or else one unit more than `versus`.
        versus : value, optional
            The value of reference. The default is the first level, or about the median.
        given : dict, optional
            A value, or a list, for ``"time"`` and for anything that the term interacts with. Those
            that matter and are left out get a few usual values.

        Returns
        -------
        DataFrame
            ``term``, any ``cause``, ``at``, ``versus``, and a column for each condition. The
            ``quantity`` is a hazard or an odds ratio, or a difference under a probit, with its
            ``estimate``, ``conf_low`` and ``conf_high``. Then come the ``difference`` on the scale
            of the link, with its ``std_error``, and any ``p_value`` and ``df``.

        Examples
        --------
        >>> import jc_jax as jc
        >>> marker = jc.Marker("log(bili)", association=jc.Association(shape="quadratic"))
        >>> model = jc.JointModel(
        ...     marker, id="id", time="day", event_time="futime", event="status == 2"
        ... )
        >>> ratios = model.fit(jc.datasets.pbc()).hazard_ratio("log(bili)", at=[1, 2], versus=0)
        >>> ratios.estimate.round().tolist()
        [4.0, 13.0]
        """
        return hazard_ratio_table(self._rows, term, at, versus, given)

    def compare_causes(self) -> pd.DataFrame:
        """Test whether each association, and each covariate's effect, is the same for two causes.

        Returns
        -------
        DataFrame
            ``parameter``, ``term``, ``cause`` and ``other``; the ``difference``, that cause's
            coefficient less the other's; and its ``std_error``, ``conf_low``, ``conf_high`` and
            ``p_value``, found as those of `tidy` are. With clusters, ``df`` follows.

        Examples
        --------
        >>> import jc_jax as jc
        >>> causes = {"transplant": "status == 1", "death": "status == 2"}
        >>> model = jc.JointModel(
        ...     "log(bili)", id="id", time="day", event_time="futime", event=causes
        ... )
        >>> model.fit(jc.datasets.pbc()).compare_causes().iloc[0, :4].tolist()
        ['association', 'log(bili)', 'transplant', 'death']
        """
        return compare_causes(self._rows)

    def summary(self) -> pd.DataFrame:
        """Summarise the replicates or draws by ArviZ, with the equal-tailed limits of `tidy`.

        Only Markov chains get R-hat and effective sample sizes.
        """
        return inference_data.summary(self._rows)

    def to_arviz(
        self, visits: Any = None, subjects: Any = None, *, log_likelihood: bool = True
    ) -> Any:
        """Hand the replicates or draws to ArviZ, with a variable for each ``parameter``.

        Parameters
        ----------
        visits, subjects : DataFrame, optional
            The fitted tables. A loaded fit needs them for the log-likelihood.
        log_likelihood : bool
            Whether a Bayesian fit adds each subject's log-likelihood, for ``az.loo``.

        Returns
        -------
        arviz.InferenceData, or xarray.DataTree from ArviZ 1.0 on
        """
        wanted = log_likelihood and inference_data.has_subject_likelihood(self._rows)
        study = self._study_if_any(visits, subjects)
        return inference_data.to_arviz(self._rows, study if wanted else None)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file that `load` reads. It holds nothing about a single subject."""
        saving.save(as_path(path), self._record, self._provenance)

    def _study_if_any(self, visits: Any, subjects: Any) -> Study | None:
        """The fitted study as `_study_for` gives it, or None for a loaded fit given no tables."""
        given = visits is not None or subjects is not None
        return self._study_for(visits, subjects) if given else self._study

    def _study_for(self, visits: Any = None, subjects: Any = None) -> Study:
        """The fitted study: the one in memory, or the tables read again and verified."""
        if visits is None:
            if self._study is None or subjects is not None:
                raise DataError(
                    "This needs the data, and a saved fit holds none. Pass the visits that were "
                    "fitted, and the subjects if they had a table of their own."
                )
            return self._study
        # Their warnings were given when they were fitted.
        records = Records(visits, subjects, self.model.id)
        study = read_study(self.model, records, self._record.design.coding)
        # On another machine the last bits of a logarithm, and so the fingerprint, may differ.
        if (
            study.fingerprint != self._record.fingerprint
            and digests(self._record, study)[WHOLE] != self._provenance.digests[WHOLE]
        ):
            raise DataError(
                f"These are not the data that were fitted: they have {_size(study.usage)}, and "
                f"the fit had {_size(self.usage)}"
                f"{', with other values' if _size(study.usage) == _size(self.usage) else ''}. "
                "Pass the tables exactly as they were fitted, or fit the model again."
            )
        return study

    def _sections(self) -> list[list[Block]]:
        return [*self._tables(full=False), display.warning_section(self._warnings())]

    def _tables(self, *, full: bool) -> list[list[Block]]:
        """The sections that are printed ahead of the warnings. `full` adds every other estimate."""
        record, rows = self._record, self._rows
        answer: list[list[Block]] = [
            [Paragraph(display.title(record), "title")],
            display.data_section(record),
            *display.effect_sections(rows, brief=True),
        ]
        notes = note_section(rows, full=full)
        if not full:
            return [*answer, [*notes, Paragraph(_THE_REST)]]
        parameters = display.parameter_sections(rows, brief=True)
        return [*answer, display.interval_section(record), *parameters, notes]

    def _warnings(self) -> list[str]:
        """Every warning of the fit. A loaded fit has only the number of those about the data."""
        of_data = list(self.data_warnings)
        if self._warning_count and not of_data:
            of_data.append(
                f"The data raised {counted(self._warning_count, 'warnings')}. A saved fit does not "
                "keep such text, which may name subjects: see the report of the original fit."
            )
        return [*of_data, *self.convergence_warnings]


def _size(usage: Usage) -> str:
    return f"{usage.subjects:,} subjects and {usage.visits:,} visits"
