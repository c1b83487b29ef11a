# Time mgcv on a CSV file. Usage: Rscript peers.R FILE JOB. Prints the median CPU seconds of five
# warm fits.
suppressPackageStartupMessages(library(mgcv))
given <- commandArgs(trailingOnly = TRUE)
d <- read.csv(given[1], stringsAsFactors = TRUE)
X <- as.matrix(d[grep("^x", names(d))])
L <- X * 0 + 1 / max(ncol(X), 1)
job <- switch(given[2],
  cycles = function() gam(y ~ s(age, by = sex) + sex + race + year, Gamma("log"), d, method = "REML"),
  mosquitoes = function() suppressWarnings(bam(
    positive ~ s(day) + species + s(trap, bs = "re") + offset(log(n)), binomial("cloglog"), d,
    discrete = TRUE
  )),
  curve = function() bam(d$y ~ s(X, by = L, k = 25), discrete = TRUE)
)
cat(median(replicate(6, sum(system.time(job())[1:2]))[-1]), "\n")
