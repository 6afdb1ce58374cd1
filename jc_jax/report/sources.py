"""The publications that describe what a fit used, for the methods section of its report."""

import re
from collections.abc import Iterator

from jc_jax.guards.text import listing
from jc_jax.methods.record import Record

_ALBERT_SHIH = (
    "Albert PS, Shih JH (2010). An approach for jointly modeling multivariate longitudinal "
    "measurements and discrete time-to-event data. The Annals of Applied Statistics 4(3), "
    "1517–1532. doi:10.1214/10-AOAS339"
)
_BELL_MCCAFFREY = (
    "Bell RM, McCaffrey DF (2002). Bias reduction in standard errors for linear regression with "
    "multi-stage samples. Survey Methodology 28(2), 169–181."
)
_COX = (
    "Cox DR (1972). Regression models and life-tables. Journal of the Royal Statistical Society, "
    "Series B 34(2), 187–220."
)
_CROWTHER = (
    "Crowther MJ, Andersson TM, Lambert PC, Abrams KR, Humphreys K (2016). Joint modelling of "
    "longitudinal and survival data: incorporating delayed entry and an assessment of model "
    "misspecification. Statistics in Medicine 35(7), 1193–1209."
)
_EFRON = (
    "Efron B (1977). The efficiency of Cox's likelihood function for censored data. Journal of the "
    "American Statistical Association 72(359), 557–565."
)
_EFRON_TIBSHIRANI = (
    "Efron B, Tibshirani RJ (1993). An Introduction to the Bootstrap. Chapman and Hall, New York."
)
_ELASHOFF = (
    "Elashoff RM, Li G, Li N (2008). A joint model for longitudinal measurements and survival data "
    "in the presence of multiple failure types. Biometrics 64(3), 762–771."
)
_FIEUWS_VERBEKE = (
    "Fieuws S, Verbeke G (2006). Pairwise fitting of mixed models for the joint modeling of "
    "multivariate longitudinal profiles. Biometrics 62(2), 424–431."
)
_HANSEN = (
    "Hansen BE (2025). Standard errors for difference-in-difference regression. Journal of Applied "
    "Econometrics 40, 291–309."
)
_HOERL_KENNARD = (
    "Hoerl AE, Kennard RW (1970). Ridge regression: biased estimation for nonorthogonal problems. "
    "Technometrics 12(1), 55–67."
)
_HOFFMAN_GELMAN = (
    "Hoffman MD, Gelman A (2014). The No-U-Turn sampler: adaptively setting path lengths in "
    "Hamiltonian Monte Carlo. Journal of Machine Learning Research 15, 1593–1623."
)
_RASMUSSEN = (
    "Rasmussen CE (2003). Gaussian processes to speed up hybrid Monte Carlo for expensive Bayesian "
    "integrals. Bayesian Statistics 7, 651–659."
)
_LIN = (
    "Lin H, McCulloch CE, Mayne ST (2002). Maximum likelihood estimation in the joint analysis of "
    "time-to-event and multiple longitudinal variables. Statistics in Medicine 21, 2369–2382."
)
_NAYLOR_SMITH = (
    "Naylor JC, Smith AFM (1982). Applications of a method for the efficient computation of "
    "posterior distributions. Applied Statistics 31(3), 214–225."
)
_PIIRONEN_VEHTARI = (
    "Piironen J, Vehtari A (2017). Sparsity information and regularization in the horseshoe and "
    "other shrinkage priors. Electronic Journal of Statistics 11(2), 5018–5051."
)
_RIZOPOULOS_GHOSH = (
    "Rizopoulos D, Ghosh P (2011). A Bayesian semiparametric multivariate joint model for multiple "
    "longitudinal outcomes and a time-to-event. Statistics in Medicine 30(12), 1366–1380."
)
_TIBSHIRANI = (
    "Tibshirani R (1996). Regression shrinkage and selection via the lasso. Journal of the Royal "
    "Statistical Society, Series B 58(1), 267–288."
)
_WHITE = (
    "White H (1982). Maximum likelihood estimation of misspecified models. Econometrica 50(1), "
    "1–25."
)
_WULFSOHN_TSIATIS = (
    "Wulfsohn MS, Tsiatis AA (1997). A joint model for survival and longitudinal data measured "
    "with error. Biometrics 53(1), 330–339."
)
_ZOU_HASTIE = (
    "Zou H, Hastie T (2005). Regularization and variable selection via the elastic net. Journal of "
    "the Royal Statistical Society, Series B 67(2), 301–320."
)


def cite(record: Record) -> tuple[str, list[str]]:
    """A sentence that names the source of each part of the fit, and the references in order."""
    topics = [*_of_the_model(record), *_of_the_estimator(record), *_of_the_intervals(record)]
    citations = [f"{_citation(source)} for {topic}" for topic, source in topics]
    references = sorted({source for _, source in topics})
    return f"See {listing(citations, len(citations), str)}.", references


def _citation(reference: str) -> str:
    """A reference as running text names it: "Cox (1972)", "A and B (2006)" or "A et al. (2016)"."""
    authors, year = re.split(r" \(|\)", reference)[:2]
    names = [author.split()[0] for author in authors.split(", ")]
    return f"{names[0]} et al. ({year})" if len(names) > 2 else f"{' and '.join(names)} ({year})"


def _has_joint_likelihood(record: Record) -> bool:
    """Whether the method uses the joint likelihood of the markers and the event."""
    return record.method.name in ("exact", "bayes")


def _of_the_model(record: Record) -> Iterator[tuple[str, str]]:
    """Each topic of the model that has a source, with the reference to that source."""
    model = record.design.model
    if not model.is_continuous:
        is_calibrated = record.method.name == "calibration"
        yield "regression calibration" if is_calibrated else "the discrete-time model", _ALBERT_SHIH
    if not _has_joint_likelihood(record):
        return
    yield "the joint likelihood", _WULFSOHN_TSIATIS
    if any(marker.distribution.scale for marker in model.markers):
        yield "markers that are not normal", _RIZOPOULOS_GHOSH
    if len(model.markers) > 1:
        yield "several markers", _LIN
    if model.competes:
        yield "competing causes", _ELASHOFF
    if model.entry and model.is_marginal:
        yield "delayed entry", _CROWTHER


def _of_the_estimator(record: Record) -> Iterator[tuple[str, str]]:
    """Each topic of the estimator that has a source, with the reference to that source."""
    method, model = record.method, record.design.model
    second_stage = getattr(method, "second_stage", None)
    if _has_joint_likelihood(record):
        yield "adaptive quadrature", _NAYLOR_SMITH
    if method.name in ("calibration", "naive") and len(model.markers) > 2:
        yield "fitting by pairs of markers", _FIEUWS_VERBEKE
    if second_stage == "cox" or (method.name == "observed" and model.is_continuous):
        yield "the partial likelihood", _COX
        yield "the rule for ties", _EFRON
    if record.estimate.details.get("sampler") == "guided HMC":
        yield "the sampler", _RASMUSSEN
    elif method.name == "bayes" or second_stage == "sampled_probit":
        yield "the sampler", _HOFFMAN_GELMAN
    if method.name == "bayes" and method.shrinks:
        yield "the horseshoe prior", _PIIRONEN_VEHTARI
    if method.is_penalised:
        by_mixture = {0.0: _HOERL_KENNARD, 1.0: _TIBSHIRANI}
        yield "the penalty", by_mixture.get(method.to_dict()["penalty"]["mixture"], _ZOU_HASTIE)


def _of_the_intervals(record: Record) -> Iterator[tuple[str, str]]:
    """Each topic of the intervals that has a source, with the reference to that source."""
    estimate = record.estimate
    if record.replicates is not None:
        yield "the bootstrap", _EFRON_TIBSHIRANI
    elif estimate.freedom is not None:
        yield "the jackknife of clusters", _HANSEN
    elif estimate.details.get("degrees_of_freedom") is not None:
        yield "the sandwich", _WHITE
    if estimate.freedom is not None:
        yield "the degrees of freedom", _BELL_MCCAFFREY
