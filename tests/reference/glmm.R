# Writes glmm.json: mixed models of PBC's markers with no event, by adaptive quadrature.
# Run from this folder, with lme4 and ordinal: Rscript glmm.R
library(lme4)
pbc <- read.csv("../../jc_jax/datasets/pbcseq.csv")
pbc$time <- pbc$day / 365.25
pbc$stage <- factor(pbc$stage)
pbc$count <- floor(pbc$platelet / 50)
tight <- glmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))

entry <- function(name, log_likelihood, intercept, slope, variance, thresholds = numeric()) {
  numbers <- function(x) paste0("[", paste(sprintf("%.10g", x), collapse = ", "), "]")
  sprintf(
    '  "%s": {"log_likelihood": %.6f, "intercept": %s, "slope": %s, "var_intercept": %s, "threshold": %s}',
    name, log_likelihood, numbers(intercept), numbers(slope), numbers(variance), numbers(thresholds)
  )
}
of_glmer <- function(name, fit, saturated = 0) {
  entry(name, logLik(fit) + saturated, fixef(fit)[1], fixef(fit)[2], VarCorr(fit)$id[1])
}

binary <- glmer(hepato ~ time + (1 | id), pbc, binomial, nAGQ = 60, control = tight)
counts <- glmer(count ~ time + (1 | id), pbc, poisson, nAGQ = 25, control = tight)
# With quadrature, lme4 gives the log-likelihood less that of the saturated model.
y <- na.omit(pbc$count)
grades <- ordinal::clmm(stage ~ time + (1 | id), data = pbc, nAGQ = 25)
cuts <- grades$alpha
entries <- c(
  of_glmer("binary", binary),
  of_glmer("poisson", counts, sum(dpois(y, y, log = TRUE))),
  entry("ordinal", logLik(grades), -cuts[1], grades$beta, grades$ST$id^2, cuts[-1] - cuts[1])
)
writeLines(c("{", paste(entries, collapse = ",\n"), "}"), "glmm.json")
