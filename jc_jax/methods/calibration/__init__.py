"""Regression calibration: the estimator of Albert and Shih (2010), section 2.2.

"The paper" in this folder is theirs, and so are the numbers of equations. It has six steps:

1. Fit a mixed model of the markers given the event time (`conditional`, `strata`).
2. Draw a complete series of every marker for every subject from that model (`series`).
3. Fit the marginal mixed model to the drawn series (`marginal`).
4. Compute each series' empirical Bayes effects, and their error (`effects`).
5. Maximise a probit hazard that allows for that error (`probit`, or else `cox` or `sampled`).
6. Repeat steps 2 to 5, each pass being called an imputation, and average (`outcome`).

`program` joins the steps into one compiled program, and `estimator` runs it.
"""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

from jc_jax.data.prepare.readings import refuse_censored
from jc_jax.data.study import Coding, Study
from jc_jax.design import Design
from jc_jax.design.scaling import Scaling
from jc_jax.errors import DataError
from jc_jax.guards.numbers import whole_number
from jc_jax.guards.text import listing, quote
from jc_jax.methods.base import Estimator, Method, refuse_beyond_the_paper
from jc_jax.model.description import Description
from jc_jax.model.options import check_choice
from jc_jax.runtime.resources import Resources

MAX_IMPUTATIONS = 100_000
_STUDIED_FORMS = ("value", "slope", "average", "random_intercept", "random_slope")
"""The forms of association for which `outcome` knows whether to warn of a bias."""
MAX_PSEUDO_LIKELIHOOD_TERMS = 40
"""The most path terms, over all markers. The pseudo-likelihood's parameters grow as their square.
"""


@dataclass(frozen=True)
class Calibration(Method):
    """The paper's two stages: pairwise mixed models with imputation, then a calibrated hazard.

    Parameters
    ----------
    imputations : int
        M, the number of complete series drawn for each subject.
    covariance : {"stratum", "pooled"}
        In step 1, a covariance of the random effects for each event time, as in the paper, or
        one for all. Pooling stops small strata from inflating the variances, but biases the
        associations if the strata differ: by −13% in simulations from PBC's bilirubin.
    covariate_slopes : bool
        Whether, in step 1, covariates shift the markers' slopes as well as their intercepts.
    covariates_by_stratum : bool
        Whether, in step 1, those shifts differ between event times.
    combine : {"average", "pseudo_likelihood"}
        Average the pairs' estimates, or find one maximum of their summed likelihoods.
    second_stage : {"probit", "sampled_probit", "cox"}
        Maximise the calibrated probit; sample it by NUTS and pool the draws over the
        imputations; or fit Cox's model to the exact event times, with no calibration error.
    early_slopes : {"fitted", "limited"}
        Draw the slopes of subjects with an early event as step 1 fitted them, as in the paper, or
        shrink them until they vary no more than those of subjects who were followed longer. The
        limit mends predicted risks that are too high.

    Examples
    --------
    >>> import jc_jax as jc
    >>> jc.Calibration(imputations=50, covariance="pooled").describe()
    'regression calibration, 50 imputations, pooled covariance'
    """

    name: ClassVar[str] = "calibration"

    imputations: int = 10
    covariance: str = "stratum"
    _: KW_ONLY
    covariate_slopes: bool = True
    covariates_by_stratum: bool = False
    combine: str = "average"
    second_stage: str = "probit"
    early_slopes: str = "fitted"

    def __post_init__(self) -> None:
        count = whole_number(self.imputations, "imputations", 1, MAX_IMPUTATIONS)
        object.__setattr__(self, "imputations", count)
        check_choice(self.covariance, "covariance", ("stratum", "pooled"))
        check_choice(self.combine, "combine", ("average", "pseudo_likelihood"))
        check_choice(self.second_stage, "second_stage", ("probit", "sampled_probit", "cox"))
        check_choice(self.early_slopes, "early_slopes", ("fitted", "limited"))
        for option in ("covariate_slopes", "covariates_by_stratum"):
            if not isinstance(given := getattr(self, option), bool):
                raise DataError(f"{option} must be True or False, not {quote(given)}.")

    @property
    def default_bootstrap(self) -> int:
        return 0 if self.second_stage == "sampled_probit" else 500

    @property
    def takes_shapes(self) -> bool:
        return False

    def describe(self) -> str:
        changes = {
            "pooled covariance": self.covariance == "pooled",
            "pseudo-likelihood": self.combine == "pseudo_likelihood",
            "limited early slopes": self.early_slopes == "limited",
            "sampled probit": self.second_stage == "sampled_probit",
            "Cox second stage": self.second_stage == "cox",
        }
        count = f"{self.imputations:,} imputation{'s' * (self.imputations > 1)}"
        return ", ".join(["regression calibration", count, *filter(changes.get, changes)])

    def explain(self) -> str:
        covariance = "for each event time" if self.covariance == "stratum" else "common to all"
        combined = {
            "average": "averaging the estimates",
            "pseudo_likelihood": "maximising the sum of their likelihoods",
        }[self.combine]
        stage = {
            "probit": "a probit hazard that allows for their error was maximised",
            "sampled_probit": "a probit hazard that allows for their error was sampled by NUTS",
            "cox": "Cox's model, with Efron's rule for ties and no allowance for their error, was "
            "fitted to the exact event times",
        }[self.second_stage]
        limit = (
            " In a departure from the published estimator, the drawn slopes of subjects with an "
            "event in the first half of the grid were shrunk toward the mean slope of those "
            "followed longer, until they varied about it no more than theirs did."
        ) * (self.early_slopes == "limited")
        return (
            "The model was fitted by regression calibration. A linear mixed model of the markers "
            f"given the event time, with a random-effects covariance {covariance}, was fitted to "
            f"each pair of markers by maximum likelihood, {combined}. Complete series were drawn "
            "from it, the marginal mixed model was fitted to them in the same way, and, given the "
            f"empirical Bayes values, {stage}. The results of {self.imputations:,} such "
            f"imputations were {'pooled' if self.second_stage == 'sampled_probit' else 'averaged'}"
            f".{limit} Censoring was assumed to be unrelated to the markers."
        )

    def to_dict(self) -> dict[str, Any]:
        """The options as JSON values.

        The default of `early_slopes` is left out, so that releases without it can read the file.
        """
        options = super().to_dict()
        if self.early_slopes == "fitted":
            del options["early_slopes"]
        return options

    def check(self, model: Description, bootstrap: int) -> None:
        refuse_beyond_the_paper(model, "Calibration")
        for association in (form for marker in model.markers for form in marker.associations):
            check_choice(association.form, "association for calibration", _STUDIED_FORMS)
        start, *_, end = model.grid if isinstance(model.grid, tuple) else (0.0, math.inf)
        if early := [m.expression for m in model.markers if m.path.extent(start, end)[0] < start]:
            raise DataError(
                f"Calibration draws series at the grid's times, which cannot show how "
                f"{listing(early)} bends at or before the grid's start. Use method='exact'."
            )
        if model.time_varying:
            raise DataError(
                f"Calibration cannot fit the time-varying {listing(model.varying_covariates)}: its "
                "drawn series ignore when a covariate changes, which biases the covariate's effect "
                "toward zero. Use method='exact' or 'bayes'."
            )
        if self.second_stage == "cox":
            other = "logit" if model.link in ("probit", "cloglog") else model.link
            if model.link == other or model.baseline != "interval":
                raise DataError(
                    "Cox's model has proportional hazards and a free baseline, so it takes neither "
                    f"link={quote(other)} nor a shared baseline. Leave both at their defaults."
                )
        elif model.link != "probit":
            raise DataError(
                f"Calibration needs link='probit', not {quote(model.link)}: only a probit stays a "
                "probit when a normal error is averaged out. Use method='exact' for this link."
            )
        if bootstrap and self.second_stage == "sampled_probit":
            raise DataError(
                "The sampled probit gives intervals from its own draws and takes no bootstrap. "
                "Set bootstrap=0, or use second_stage='probit'."
            )
        terms = len(model.markers) * max(len(marker.path.terms) for marker in model.markers)
        if self.combine == "pseudo_likelihood" and terms > MAX_PSEUDO_LIKELIHOOD_TERMS:
            raise DataError(
                f"The pseudo-likelihood takes up to {MAX_PSEUDO_LIKELIHOOD_TERMS // 2} straight "
                "paths, or fewer curved ones. Use combine='average'."
            )

    def design(self, model: Description, coding: Coding, scaling: Scaling) -> Design:
        return Design.build(model, coding, scaling, at_midpoints=self.second_stage == "cox")

    def estimator(self, design: Design, study: Study, seed: int, resources: Resources) -> Estimator:
        from jc_jax.methods.calibration.estimator import CalibrationEstimator
        from jc_jax.methods.calibration.strata import check_covariates

        refuse_censored(design.model.markers, study.histories, "Calibration", "Use method='exact'.")
        kind = CalibrationEstimator
        if self.second_stage == "sampled_probit":
            from jc_jax.methods.calibration.sampled import SampledEstimator

            kind = SampledEstimator
        estimator = kind(self, design, study, seed, resources)
        check_covariates(design, study, estimator.strata)
        return estimator
