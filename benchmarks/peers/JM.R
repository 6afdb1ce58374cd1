# JM, which takes one marker, with the spline baseline of its examples. See driver.R.

suppressMessages(library(JM))
stopifnot(length(markers) == 1, length(causes) == 1)

report("JM", function() {
  cox <- coxph(Surv(event_time, cause) ~ age, data = subjects, x = TRUE)
  fit <- jointModel(mixed_model(markers), cox, timeVar = "time", method = "spline-PH-aGH")
  row <- summary(fit)[["CoefTable-Event"]]["Assoct", ]
  list(estimate = row[["Value"]], std_error = row[["Std.Err"]], converged = fit$convergence == 0)
})
