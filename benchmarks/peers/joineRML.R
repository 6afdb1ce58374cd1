# joineRML with its defaults: Monte Carlo EM, and approximate standard errors. See driver.R.

suppressMessages(library(joineRML))
stopifnot(length(causes) == 1)

report("joineRML", function() {
  each <- function(make) sapply(markers, make, simplify = FALSE)
  fit <- mjoint(
    formLongFixed = each(function(marker) reformulate("time", marker)),
    formLongRandom = each(function(marker) ~ time | id),
    formSurv = Surv(event_time, cause) ~ age,
    data = visits, timeVar = "time"
  )
  table <- summary(fit)$coefs.surv[paste0("gamma_", seq_along(markers)), , drop = FALSE]
  list(estimate = table[, "Value"], std_error = table[, "Std.Err"], converged = fit$conv)
})
