# Writes risk_regression.json: AUC, Brier score and Aalen-Johansen's risk, by cause, on PBC.
# Run it in this folder. It needs riskRegression, prodlim and jsonlite.
library(riskRegression)
library(prodlim)
library(survival)

first <- subset(read.csv("../../jc_jax/datasets/pbcseq.csv"), day == 0)
# Whole months, so that events and censorings are tied. Bilirubin ties the risks.
first$months <- ceiling(first$futime / 30)
first$risk <- first$bili / (first$bili + 6)

estimates <- function(own, cause, horizon) {
  found <- Score(list(given = own$risk), Hist(months, status) ~ 1, data = own, times = horizon,
                 cause = cause, cens.model = "km", metrics = c("auc", "brier"), se.fit = FALSE)
  c(found$AUC$score$AUC, rev(found$Brier$score$Brier))
}

# Score's own standard error for the second cause's AUC is up to twice the spread of its estimates
# over resamples, so that spread is stored.
set.seed(1)
scores <- function(cause, landmark, horizon) {
  own <- subset(first, months > landmark)
  again <- replicate(400, estimates(own[sample(nrow(own), replace = TRUE), ], cause, horizon))
  curve <- prodlim(Hist(months, status) ~ 1, data = own)
  at <- max(which(curve$time <= horizon))
  list(cause = cause, landmark = landmark, horizon = horizon,
       estimate = estimates(own, cause, horizon), std_error = apply(again, 1, sd),
       risk = curve$cuminc[[as.character(cause)]][at],
       risk_std_error = curve$se.cuminc[[as.character(cause)]][at])
}

cases <- list(scores(1, 0, 100.5), scores(2, 0, 100.5), scores(1, 24, 72.5), scores(2, 36, 120.5))
version <- as.character(packageVersion("riskRegression"))
jsonlite::write_json(list(riskRegression = version, cases = cases), "risk_regression.json",
                     auto_unbox = TRUE, digits = 10, pretty = TRUE)
