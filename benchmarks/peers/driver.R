# Times one R package for joint models, whose own steps are in PACKAGE.R.
#
#   Rscript driver.R FOLDER CORES PACKAGE.R SHAPE
#
# FOLDER holds visits.csv: id, time, event_time, cause (0 if censored), age, and the markers x1, x2
# and so on. Each marker has a random intercept and slope, and its current value is in the hazard.
# SHAPE is "line" or, for JMbayes2 with one marker, "quadratic".
# The associations go to associations.csv, cause by cause, and within a cause marker by marker.

suppressMessages(library(survival))

arguments <- commandArgs(trailingOnly = TRUE)
path <- function(name) file.path(arguments[1], paste0(name, ".csv"))
cores <- as.integer(arguments[2])
shape <- arguments[4]
visits <- read.csv(path("visits"))
subjects <- visits[!duplicated(visits$id), c("id", "event_time", "cause", "age")]
markers <- grep("^x[0-9]+$", names(visits), value = TRUE)
causes <- seq_len(max(subjects$cause))
set.seed(1)

# Times `fit`, which goes from the tables to a list of estimate, std_error and converged. A sampler
# adds draws: a matrix for each chain. Loading the packages is off the clock.
report <- function(package, fit) {
  clock <- system.time(found <- fit())
  save <- function(table, name) write.csv(table, path(name), row.names = FALSE)
  save(data.frame(estimate = found$estimate, std_error = found$std_error), "associations")
  version <- paste(package, packageDescription(package)$Version)
  save(data.frame(version, seconds = clock[["elapsed"]], converged = found$converged), "run")
  for (chain in seq_along(found$draws)) save(found$draws[[chain]], paste0("chain", chain))
}

# JM and JMbayes2 start from this fit. nlme's default optimiser fails on some markers, and the
# examples of JMbayes2 then use optim.
mixed_model <- function(marker) {
  fit <- function(optimiser) {
    eval(bquote(nlme::lme(
      .(reformulate("time", marker)), random = ~ time | id, data = visits,
      control = nlme::lmeControl(opt = .(optimiser))
    )))
  }
  tryCatch(fit("nlminb"), error = function(error) fit("optim"))
}

source(arguments[3])
