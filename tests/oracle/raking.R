# Raking by loglin, and by Poisson regression with the seed as offset. Run in this folder: Rscript raking.R
set.seed(18)
cells <- expand.grid(age = 0:11, sex = c("F", "M"), region = c("n", "s", "w"), stringsAsFactors = FALSE)
cells$band <- cells$age %/% 4
cells$stage <- findInterval(cells$age, c(3, 6, 10))
cells$seed <- sample(0:9, nrow(cells), TRUE)
cells$truth <- rpois(nrow(cells), 20) * (cells$seed > 0)

# One column for each known target, and no intercept. The first target of each margin in `free` is unknown.
by_glm <- function(margins, free) {
  open <- cells[cells$seed > 0, ]
  x <- do.call(cbind, lapply(seq_along(margins), function(m) {
    columns <- model.matrix(~ 0 + interaction(open[margins[[m]]], drop = TRUE))
    if (m %in% free) columns[, -1, drop = FALSE] else columns
  }))
  independent <- qr(x)
  x <- x[, independent$pivot[seq_len(independent$rank)]]
  fit <- glm(open$truth ~ 0 + x, poisson, offset = log(open$seed), control = glm.control(1e-13, 100))
  list(margins = lapply(margins, I), free = I(free), table = replace(cells$seed, cells$seed > 0, fitted(fit)))
}

fit <- loglin(xtabs(truth ~ age + sex + region, cells), list(1:2, 2:3, c(1, 3)),
  start = xtabs(seed ~ age + sex + region, cells), fit = TRUE, eps = 1e-11, iter = 1000, print = FALSE)$fit
pairs <- list(c("age", "sex"), c("sex", "region"), c("age", "region"))

cases <- list(
  pairs = list(margins = pairs, free = integer(), table = as.vector(fit)),
  bands = by_glm(list("band", "sex"), integer()),
  crossed_bands = by_glm(list(c("band", "sex"), "age", c("sex", "region")), integer()),
  two_groupings = by_glm(list(c("band", "sex"), c("stage", "region")), integer()),
  one_partly_free = by_glm(list(c("age", "sex"), "region"), 1L),
  all_partly_free = by_glm(list("band", "sex", "region"), 1:3)
)
jsonlite::write_json(list(cells = cells, cases = cases), "raking.json", digits = I(12), dataframe = "columns")
