# For each study in a CSV file, fit mgcv's complementary log-log model to the past, and give
# draws of the link on the days of the week to come.
suppressMessages(library(mgcv))
set.seed(1)
arguments <- commandArgs(trailingOnly = TRUE)
pools <- read.csv(arguments[1])
fits <- lapply(split(pools, pools$study), function(study) {
  past <- study[study$ahead == 0, ]
  fit <- suppressWarnings(gam(
    positive ~ s(day, k = min(10, length(unique(past$day)) - 1)) + offset(log(n)),
    family = binomial("cloglog"), data = past, method = "REML"
  ))
  days <- unique(study$day[study$ahead == 1])
  rows <- predict(fit, data.frame(day = days, n = 1), type = "lpmatrix")
  draws <- rows %*% t(matrix(rmvn(2000, coef(fit), vcov(fit, unconditional = TRUE)), 2000))
  data.frame(study = study$study[1], day = days, draws)
})
write.csv(do.call(rbind, fits), arguments[2], row.names = FALSE)
