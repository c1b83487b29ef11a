# Fit each study in a CSV file by mgcv's complementary log-log model, with log size as the offset.
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
pools <- read.csv(arguments[1], stringsAsFactors = TRUE)
days <- as.numeric(strsplit(arguments[3], ",")[[1]])
fits <- lapply(split(pools, pools$study), function(study) {
  study$trap <- factor(study$trap)
  used <- system.time(fit <- suppressWarnings(bam(
    positive ~ s(day) + species + s(trap, bs = "re") + offset(log(n)),
    family = binomial("cloglog"), data = study, discrete = TRUE
  )))
  new <- data.frame(day = days, species = study$species[study$species == "pipiens"][1],
                    trap = study$trap[1], n = 1)
  curve <- predict(fit, new, se.fit = TRUE, exclude = "s(trap)", discrete = FALSE)
  data.frame(study = study$study[1], link = curve$fit, sd = curve$se.fit,
             seconds = used[["user.self"]] + used[["sys.self"]])
})
write.csv(do.call(rbind, fits), arguments[2], row.names = FALSE)
