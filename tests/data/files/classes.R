# Writes classes.RData beside this script: Rscript classes.R
library(haven)
study <- data.frame(y = c(1, 2, 3, 4))
study$coded <- labelled_spss(c(10, 20, 999, 50), labels = c(refused = 999), na_values = 999)
study$ranged <- labelled_spss(c(1, 2, 97, 98), labels = c(m = 1, f = 2), na_range = c(90, Inf))
study$long <- bit64::as.integer64(c("10", "5000000000", NA, "-3"))
study$unlabelled <- labelled(c(1, 2, 3, 4))
study$idate <- structure(c(18262L, NA, 18264L, 18265L), class = c("IDate", "Date"))
study$posixlt <- as.POSIXlt(as.Date("2020-01-01") + 0:3)
study$month <- structure(2020 + 0:3 / 12, class = "yearmon")
study$weeks <- as.difftime(c(1, 2, 3, 4), units = "weeks")
helper <- function(x) x + 1
save(study, helper, file = "classes.RData")
