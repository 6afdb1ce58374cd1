"""The phrases by which printed diagnostics show the keys of `details` and of the tidy table."""

_ACRONYMS = {"ess": "ESS", "sd": "SD"}
_HEADINGS = {
    "var_intercept": "variance of the intercepts",
    "var_slope": "variance of the slopes",
    "var_curve": "variance of the curves",
    "intercept": "mean at time 0",
    "slope": "mean slope",
    "curve": "mean curve",
    "hazard_covariate": "covariate",
    "residual_df": "degrees of freedom of the error",
    "diverged_imputations": "imputations with an infinite estimate",
    "stratum_sizes": "subjects per event-time stratum",
    "subjects_with_drawn_stratum": "censored subjects whose event time was imputed",
    "borrowed_intercepts": "strata too small for a mean path of their own",
    "projections": "making the pairwise covariance positive semidefinite",
    "largest_projection": "largest correction to a correlation",
    "largest_change_in_a_correlation": "largest correction to a correlation",
    "smallest_eigenvalue": "smallest eigenvalue before",
    "quadrature_dimensions": "dimensions integrated numerically",
    "quadrature_nodes": "quadrature nodes per subject",
    "random_effects": "number of random effects",
    "covariance_rank": "rank of the random effects' covariance",
    "smallest_ess_bulk": "smallest bulk effective sample size",
    "smallest_bulk_ess": "smallest bulk effective sample size",
    "smallest_ess_tail": "smallest tail effective sample size",
    "largest_mean_r_hat": "largest R-hat, averaged over the imputations",
    "far_measurements": "measurements far from their subject's path",
    "risk_from_the_start": "risk from the start of follow-up, predicted and observed",
    "kaplan_meier": "Kaplan–Meier",
    "aalen_johansen": "Aalen–Johansen",
    "time_nodes": "nodes per stretch of time",
    "time_error": "error of the integral over time, in standard errors",
    "change_over_time": "tests that an association is constant over time",
    "set_aside": "columns of the panel that were set aside",
    "factors_tried": "numbers of factors that were tried",
    "bic_over_the_least": "BIC over the least",
    "hessian_directions": "directions in which the Hessian was measured",
    "hessian_subjects": "subjects in the samples that gave the Hessian",
    "sampling_error": "share by which that sampling may move a standard error (one SD)",
    "hessian_error": "share by which the last of them raised a standard error",
    "divergences": "divergent transitions",
    "values_at_event": "tests of the values taken at the event",
    "at_max_tree_depth": "transitions at the maximum tree depth",
}
GLOSSES = {
    "shared_strata": "event-time strata that are too small for a covariance of their own",
    "quadrature_error": "estimated by comparison with a finer rule",
    "effective_clusters": "the number of equal clusters that would be worth as much",
    "largest_r_hat": "should be under 1.01",
}
"""What follows a figure that does not explain itself."""


def words(key: object) -> str:
    """The phrase for a key. A key with no entry has its underscores turned into spaces."""
    plain = str(key).replace("r_hat", "R-hat").split("_")
    return _HEADINGS.get(str(key), " ".join(_ACRONYMS.get(word, word) for word in plain))


def heading(key: object) -> str:
    """The phrase for a key, with a capital letter to begin a line."""
    phrase = words(key)
    return phrase[:1].upper() + phrase[1:]
