# Under independence a GEE's coefficients are glm's, so R itself checks what arrived in Python.
library(reticulate)
gj <- import("gee2jax")

set.seed(1)
n <- 600
d <- data.frame(id = rep(1:30, each = 20), x = rnorm(n), k = sample(0:5, n, TRUE), check.names = FALSE)
d$arm <- factor(d$id %% 2)
d$site <- factor(sample(c("a", "b", "c"), n, TRUE), c("c", "unused", "a", "b"))
d$text <- as.character(d$site)
d$is.old <- runif(n) < 0.5
d$`two words` <- runif(n)
d$day <- as.Date("2020-01-01") + 30 * (seq_len(n) %% 3)
d$moment <- as.POSIXct(d$day)
d$score <- d$x + rnorm(n)
d$count <- rpois(n, 2)

same_fit <- function(formula, data = d) {
  fit <- gj$gee(formula, data, cluster = "id", family = "gaussian", working = "independence",
                drop_incomplete = TRUE)
  ours <- sort(fit$tidy()$estimate)
  theirs <- sort(unname(coef(lm(formula, data))))
  if (!isTRUE(all.equal(ours, theirs, tolerance = 1e-6))) stop(deparse(formula), " differs")
}

same_fit(score ~ arm * is.old + I(x^2) + log(`two words`))
same_fit(log(count + 1) ~ site + factor(day) + I(-x^2) + I(k %% 2L) + I(2 * k %/% 3))
same_fit(score ~ relevel(site, ref = "b") + (x + k)^2 + ifelse(text == "a" & x > 0, x, 0))
same_fit(score ~ I(x > 0 & k | !is.old) + I(k %in% 1:2) + I(text %in% c("a", "b")) + pmin(x, 1))
same_fit(score ~ 0 + arm + arm:x + I(is.old == TRUE) + poly(x, 2):k)

gaps <- d
columns <- c("score", "count", "is.old", "site", "text", "moment", "k")
for (place in seq_along(columns)) gaps[10 * place + 0:5, columns[place]] <- NA
same_fit(is.old ~ arm + k + site, gaps)
same_fit(count ~ score + text + factor(moment) + is.old, gaps)
same_fit(score ~ arm + ifelse(is.na(k), 0, k) + is.na(k), gaps)
same_fit(score ~ arm + I(is.old & x > 0) + I(!is.old), gaps)

for (period in c("day", "moment")) {
  trial <- gj$Trial(d, cluster = "id", treatment = "arm", reference = 1, period = period,
                    baseline = min(d[[period]]), arms = list("0" = "Usual care"))
  stopifnot(identical(trial$reference, "1"), length(trial$baseline) == 1)
}

normal <- function(seed) {
  set.seed(seed)
  data.frame(id = d$id, arm = d$id %% 2, score = rnorm(n))
}
plain <- function(data) gj$gee2(score ~ arm, data, cluster = "id", family = "gaussian")
table <- gj$simulate$study(normal, list(plain = plain), list(mean = list(arm = 0)), trials = 4)
labels <- py_to_r(attr(table, "pandas.index")$to_frame(index = FALSE))
stopifnot(table$empirical_se > 0, labels$term == "arm")

fit <- gj$gee2(score ~ arm, d, cluster = "id", family = "gaussian")
stopifnot(is.character(fit$effects()$effect), is.data.frame(fit$icc()))
stopifnot(inherits(try(gj$gee2(score ~ absent, d, cluster = "id"), silent = TRUE), "try-error"))
