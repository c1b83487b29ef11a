# Time mgcv on a CSV file. Usage: Rscript peers.R FILE JOB. Prints the CPU seconds of a first fit
# and the least of five, and for the job "cycles" the coefficient of year with its standard error.
suppressPackageStartupMessages(library(mgcv))
given <- commandArgs(trailingOnly = TRUE)
d <- read.csv(given[1], stringsAsFactors = TRUE)
X <- as.matrix(d[grep("^x", names(d))])
L <- X * 0 + 1 / max(ncol(X), 1)
job <- switch(given[2],
  cycles = function() gam(y ~ s(age, by = sex) + sex + race + year, Gamma("log"), d, method = "REML"),
  curve = function() bam(d$y ~ s(X, by = L, k = 25), discrete = TRUE)
)
seconds <- replicate(5, sum(system.time(fit <<- job())[1:2]))
cat(seconds[1], min(seconds), if (given[2] == "cycles") summary(fit)$p.table["year", 1:2], "\n")
