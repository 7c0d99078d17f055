# Usage: Rscript networkgee.R trial.csv. For the exact solver and then the stochastic one, it prints
# a line with the median seconds and the coefficients.
trial <- read.csv(commandArgs(TRUE)[1])
set.seed(1)
options(warn = -1)
# The stochastic solver draws 30 clusters and 30 members of each, and keeps its other defaults.
batch <- c(30, min(30, table(trial$cluster)))
for (solver in c("deterministic", "stochastic")) {
  times <- c()
  while (length(times) < 5 && sum(times) < 10) {
    start <- Sys.time()
    found <- networkGEE::ngee(y_full ~ arm + x1 + x2 + x3 + z, id = "cluster", dat = trial,
                              family = "binomial", corstr = "simple-exchangeable",
                              optim = solver, batch_size = batch)
    times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
  }
  cat(median(times), found$beta, "\n")
}
