# Usage: Rscript geese.R trial.csv. Prints the median seconds, then the coefficients.
suppressMessages(library(geepack))
trial <- read.csv(commandArgs(TRUE)[1])
fit <- function() {
  arm <- tapply(trial$arm, trial$cluster, max)
  geese(y_full ~ arm + x1 + x2 + x3 + z, id = cluster, data = trial, family = binomial,
        corstr = "exchangeable", zcor = cbind(1, arm), cor.link = "fisherz", scale.fix = TRUE)
}
times <- c()
while (length(times) < 5 && sum(times) < 30) {
  times <- c(times, system.time(found <- fit())[["elapsed"]])
}
# Its fisherz link is twice atanh.
cat(median(times), found$beta, found$alpha / 2, "\n")
