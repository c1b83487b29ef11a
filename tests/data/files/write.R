# Writes the R files beside this script: Rscript write.R
study <- data.frame(
  pool = c("A1", "A1", "Zürich", "Zürich", "C3", "C3"),
  age = c(0L, 25L, 31L, 47L, 52L, 68L),
  pcb = c(1234.5, NA, 0.25, 0.25, 7, 7),
  race = factor(c("w", "w", "b", "b", "a", "a"), levels = c("w", "unused", "b", "a")),
  day = as.Date("2024-01-31") + c(0:4, NA),
  time = as.POSIXct("2024-01-31 12:00", tz = "UTC") + 86400 * 0:5,
  low = c(FALSE, NA, TRUE, TRUE, FALSE, FALSE),
  note = c("x", NA, "y", "y", "x", "x")
)
study$sex <- structure(
  c(2, 2, 1, 1, 2, 1), labels = c(male = 1, female = 2), class = c("haven_labelled", "double")
)
study$nested <- as.list(1:6)
study$square <- matrix(1:12, 6)
class(study) <- c("tbl_df", "tbl", "data.frame")
saveRDS(study, "study.rds")
sites <- data.frame(site = 1:2)
remark <- "not a table"
save(sites, study, remark, file = "study.RData")
