# Fit pools in a CSV file by the complementary log-log model, with log size as the offset.
arguments <- commandArgs(trailingOnly = TRUE)
pools <- read.csv(arguments[1], stringsAsFactors = TRUE)
model <- as.formula(paste("positive ~", arguments[3], "+ offset(log(n))"))
fit <- suppressWarnings(glm(model, binomial("cloglog"), pools))
found <- predict(fit, transform(pools, n = 1), se.fit = TRUE)
write.csv(data.frame(link = found$fit, sd = found$se.fit), arguments[2], row.names = FALSE)
