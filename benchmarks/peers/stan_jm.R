# rstanarm::stan_jm on the paper's markers, with its default priors and spline baseline.
#
#   Rscript stan_jm.R FOLDER CHAINS CORES ITERATIONS SEED
#
# FOLDER holds visits.csv and receives associations.csv and run.csv.

suppressMessages(library(rstanarm))
library(survival)

arguments <- commandArgs(trailingOnly = TRUE)
path <- function(name) file.path(arguments[1], paste0(name, ".csv"))
option <- as.list(as.integer(arguments[-1]))
names(option) <- c("chains", "cores", "iterations", "seed")
visits <- read.csv(path("visits"))

clock <- system.time(
  fit <- stan_jm(
    formulaLong = list(x1 ~ time + (time | id), x2 ~ time + (1 | id), x3 ~ time + (1 | id)),
    dataLong = visits,
    formulaEvent = Surv(event_time, event) ~ 1,
    dataEvent = visits[!duplicated(visits$id), c("id", "event_time", "event")],
    time_var = "time", id_var = "id", assoc = "etavalue",
    chains = option$chains, cores = option$cores, seed = option$seed,
    # Half is warm-up: rstanarm 2.21 refuses `warmup` beside its default starting values.
    iter = option$iterations, refresh = 0
  )
)

draws <- as.array(fit)[, , sprintf("Assoc|Long%d|etavalue", 1:3), drop = FALSE]
each <- function(statistic) apply(draws, 3, statistic)
write.csv(
  data.frame(
    estimate = each(mean), std_error = each(sd),
    bulk_ess = each(rstan::ess_bulk), r_hat = each(rstan::Rhat)
  ),
  path("associations"), row.names = FALSE
)

phases <- rstan::get_elapsed_time(fit$stanfit)
write.csv(
  data.frame(
    seconds = clock[["elapsed"]],
    warmup_core_seconds = sum(phases[, "warmup"]),
    sampling_core_seconds = sum(phases[, "sample"]),
    leapfrogs = mean(rstan::get_num_leapfrog_per_iteration(fit$stanfit)),
    divergences = rstan::get_num_divergent(fit$stanfit)
  ),
  path("run"), row.names = FALSE
)
