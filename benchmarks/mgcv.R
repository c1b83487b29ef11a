# mgcv's pooled smooth. Usage: Rscript mgcv.R INPUT OUTPUT
# INPUT holds doubles: for each study, (pools, members, points), then X, the shares, Z and the grid.
# OUTPUT gets, for each study, the CPU and wall seconds of the fit, the estimate and its sd.
suppressPackageStartupMessages(library(mgcv))
paths <- commandArgs(trailingOnly = TRUE)
input <- file(paths[1], "rb")
output <- file(paths[2], "wb")
take <- function(count) readBin(input, "double", count)
while (length(shape <- take(3))) {
  X <- matrix(take(shape[1] * shape[2]), shape[1], byrow = TRUE)
  L <- matrix(take(shape[1] * shape[2]), shape[1], byrow = TRUE)
  z <- take(shape[1])
  grid <- take(shape[3])
  # A pool whose members all share one x has the curve's value there as its mean.
  at <- list(X = matrix(grid, shape[3], shape[2]), L = matrix(1 / shape[2], shape[3], shape[2]))
  time <- system.time({
    fit <- gam(z ~ s(X, by = L, k = 25), method = "REML")
    curve <- predict(fit, at, se.fit = TRUE)
  })
  writeBin(unname(c(time[1] + time[2], time[3], curve$fit, curve$se.fit)), output)
}
close(output)
