# JMbayes2 with its defaults: three chains of 3,500 iterations, 500 of them burn-in. See driver.R.
#
# By default it leaves one core idle, so it is told to use them all.

suppressMessages(library(JMbayes2))

report("JMbayes2", function() {
  mixed <- lapply(markers, mixed_model)
  if (length(causes) == 1) {
    cox <- coxph(Surv(event_time, cause) ~ age, data = subjects, model = TRUE)
    terms <- c(sprintf("value(%s)", markers), if (shape == "quadratic") "poly2(value(x1))")
    fit <- jm(
      cox, mixed, time_var = "time", data_Surv = subjects, functional_forms = reformulate(terms),
      cores = cores
    )
  } else {
    long <- crisk_setup(subjects, statusVar = "cause", censLevel = 0, nameStrata = "CR")
    cox <- coxph(Surv(event_time, status2) ~ age:strata(CR), data = long, model = TRUE)
    forms <- reformulate(sprintf("value(%s):CR", markers))
    fit <- jm(
      cox, mixed, time_var = "time", data_Surv = long, functional_forms = forms, cores = cores
    )
    terms <- as.vector(outer(markers, causes, sprintf, fmt = "value(%s):CR%d"))
  }
  # R writes the two sides of an interaction in either order.
  named <- sub("^(CR[0-9]+):(.*)$", "\\2:\\1", colnames(fit$mcmc$alphas[[1]]))
  columns <- vapply(terms, function(term) which(named == term), 1L)
  draws <- lapply(fit$mcmc$alphas, function(chain) as.matrix(chain)[, columns, drop = FALSE])
  pooled <- do.call(rbind, draws)
  list(
    estimate = colMeans(pooled), std_error = apply(pooled, 2, sd), converged = TRUE, draws = draws
  )
})
