# VAJointSurv with its default settings, by the steps of its examples. See driver.R.
#
# The baseline is a natural spline with as many knots as ours. The B-spline of its examples has more
# coefficients, and takes longer.

suppressMessages({
  library(VAJointSurv)
  library(Matrix)
})
invisible(lapply(c("lme4", "psqn", "SimSurvNMarker", "splines"), loadNamespace))

marker <- function(name) {
  marker_term(
    reformulate("1", name), id = id, data = visits,
    time_fixef = poly_term(time, degree = 1L, raw = TRUE),
    time_rng = poly_term(time, degree = 1L, raw = TRUE, intercept = TRUE)
  )
}

hazard <- function(number) {
  times <- subjects$event_time[subjects$cause == number]
  inner <- sum(length(times) >= c(25, 50, 100))
  knots <- quantile(times, seq(0, 1, length.out = inner + 2))
  eval(bquote(surv_term(
    Surv(event_time, cause == .(number)) ~ age, id = id, data = subjects,
    time_fixef = ns_term(event_time, Boundary.knots = .(range(knots)), knots = .(knots[1 + 1:inner]))
  )))
}

report("VAJointSurv", function() {
  model <- joint_ms_ptr(lapply(markers, marker), lapply(causes, hazard), max_threads = cores)
  fit <- joint_ms_opt(model, par = joint_ms_start_val(model))
  variance <- diag(solve(joint_ms_hess(model, fit$par)$hessian))
  rows <- unlist(lapply(model$indices$survival, `[[`, "associations"))
  list(estimate = fit$par[rows], std_error = sqrt(variance[rows]), converged = fit$convergence)
})
