# For each formula: each column of model.matrix times y, and the fit of y by least squares.
people <- read.csv("people.csv", stringsAsFactors = TRUE)
people$male <- people$male == "True"
cut <- function(x, ...) base::cut(x, c(-Inf, ..., Inf), right = FALSE)
C <- factor

describe <- function(text) {
  formula <- as.formula(text)
  coded <- model.matrix(formula, people)
  # R leaves a column out of x:z + x:b, so the fit is on a column for every level.
  frame <- lapply(model.frame(formula, people), function(v) if (is.logical(v)) factor(v) else v)
  every_level <- lapply(Filter(is.factor, frame), contrasts, contrasts = FALSE)
  whole <- model.matrix(formula, people, contrasts.arg = if (length(every_level)) every_level)
  if (ncol(whole) > 150 || !all(is.finite(whole))) return(NULL)
  centred <- cbind(1, scale(whole[, -1], scale = FALSE))
  decomposed <- qr(centred, tol = 1e-9)
  lengths <- svd(sweep(centred, 2, pmax(sqrt(colSums(centred^2)), 1e-300), "/"))$d
  # Where rounding decides the rank, there is no one right answer.
  if (any(apply(whole, 2, sd) > 0 & apply(whole, 2, sd) < 1e-9)) return(NULL)
  if (any(lengths > 1e-12 & lengths < 1e-5)) return(NULL)
  regular <- qr(coded)$rank == ncol(coded) && ncol(coded) == decomposed$rank
  jsonlite::toJSON(list(
    formula = text,
    rank = decomposed$rank,
    fitted = I(qr.fitted(decomposed, people$y)[1:3]),
    columns = if (regular) I(sort(unname(drop(people$y %*% coded))))
  ), auto_unbox = TRUE, digits = I(9), null = "null")
}
found <- unlist(lapply(readLines("formulas.txt"), function(text) suppressWarnings(describe(text))))
writeLines(c("[", paste(found, collapse = ",\n"), "]"), "matrices.json")
