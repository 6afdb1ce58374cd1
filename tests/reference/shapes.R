# Writes shapes.json: Cox's and Weibull's models of PBC, with curved and changing effects.
# Run from this folder, with survival and jsonlite: Rscript shapes.R
library(survival)
library(splines)
pbc <- read.csv("../../jc_jax/datasets/pbcseq.csv")
pbc <- pbc[pbc$day < pbc$futime, ]
people <- pbc[!duplicated(pbc$id), ]
people$dead <- people$status == 2
spells <- tmerge(people[c("id", "age")], people, id, dead = event(futime, dead))
spells <- tmerge(spells, pbc, id, x = tdc(day, log(bili)), albumin = tdc(day, albumin),
                 edema = tdc(day, edema))
spells <- survSplit(Surv(tstart, tstop, dead) ~ ., spells, cut = 1500, episode = "piece")

# For a spline, the figures are those of the log ratios of `at` against the first of them.
figures <- function(fit, rows = diag(length(coef(fit)))) list(
  log_likelihood = fit$loglik[2],
  estimate = drop(rows %*% coef(fit))
)
along <- function(basis, at) sweep(predict(basis, at[-1]), 2, predict(basis, at[1]))
cox <- function(terms, ...) {
  coxph(reformulate(terms, "Surv(tstart, tstop, dead)"), spells, eps = 1e-11, ...)
}
of_x <- ns(spells$x, knots = c(0.5, 2))
of_age <- ns(spells$age, knots = 50)
ends <- range(people$futime[people$dead])
fits <- list(
  quadratic = figures(cox("x + I(x^2) + age + I(age^2)")),
  broken_line = figures(cox("x + pmax(x - 1, 0) + edema + pmax(edema - 0.5, 0)")),
  spline = figures(cox("of_x + of_age"), cbind(along(of_x, c(0, 1, 3)), 0, 0)),
  steps = figures(cox("x + I(age * (piece == 1)) + I(age * (piece == 2)) +
                       I(edema * (piece == 1)) + I(edema * (piece == 2))")),
  smooth = figures(cox("x + age + tt(age)", tt = function(x, t, ...) x * (t - ends[1]) / diff(ends)),
                   rbind(c(1, 0, 0), c(0, 1, 0), c(0, 1, 1))),
  products = figures(cox("x + I(x * albumin) + I(x * edema) + albumin + edema"))
)

# Weibull's model of the first bilirubin. Its log hazard ratios are -coefficient / scale.
weibull <- survreg(Surv(futime, dead) ~ log(bili) + I(log(bili)^2) + age + pmax(age - 50, 0), people)
b <- coef(weibull)[-1]
slopes <- cbind(0, -diag(length(b)), b) / weibull$scale
fits$weibull <- list(
  estimate = unname(-b / weibull$scale),
  std_error = unname(sqrt(diag(slopes %*% vcov(weibull) %*% t(slopes))))
)
writeLines(jsonlite::toJSON(fits, digits = 10, auto_unbox = TRUE, pretty = TRUE), "shapes.json")
