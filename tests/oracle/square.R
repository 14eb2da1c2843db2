# Records what gnm and glm say of square tables, in square.json. Run it in this folder: Rscript square.R
library(gnm)

# Stuart (1953), Biometrika 40, 105-110: grades of the right eye (rows) and the left, in 7,477 women and 3,242 men.
women <- c(1520, 266, 124, 66, 234, 1512, 432, 78, 117, 362, 1772, 205, 36, 82, 179, 492)
men <- c(821, 112, 85, 35, 116, 494, 145, 27, 72, 151, 583, 87, 43, 34, 106, 331)
# Glass (1954), Social Mobility in Britain: the status of fathers (rows) and of their sons.
glass <- c(50, 45, 8, 18, 8, 28, 174, 84, 154, 55, 11, 78, 110, 223, 96, 14, 150, 185, 714, 447, 3, 42, 72, 320, 411)

square <- function(n, k, layers = 1) {
  cbind(expand.grid(b = factor(1:k), a = factor(1:k), layer = factor(1:layers)), n = n, exposure = 1)
}
mobility <- square(glass, 5)
tables <- list(
  vision = square(women, 4), both = square(c(women, men), 4, 2), mobility = mobility,
  rates = transform(mobility, exposure = 10 + (1:25 * 7) %% 11),
  movers = subset(mobility, a != b), oblong = droplevels(subset(mobility, b != 2))
)
square_models <- c("a + b + diag(a, b)", "symm(a, b)", "a + b + symm(a, b)")
models <- list(
  vision = c(square_models, "symm(a, b) + score(a)", "a + b + symm(a, b) + diag(a, b)", "a*b + diag(a, b)"),
  both = c(
    "layer*symm(a, b)", "layer*a + layer*b + diag(a, b)", "layer*(a + b + diag(a, b))", "layer*(a + b + symm(a, b))",
    "layer*a + layer*b + symm(a, b)", "a + b + layer*symm(a, b)"
  ),
  mobility = c(square_models, "a + b + diag(a, b) + score(a):score(b)"),
  rates = square_models, movers = c("symm(a, b)", "a + b + symm(a, b)"), oblong = square_models
)

answer <- function(model, d) {
  d$Diag <- Diag(factor(d$a, 1:5), factor(d$b, 1:5))
  d$Symm <- Symm(factor(d$a, 1:5), factor(d$b, 1:5))
  text <- gsub("diag(a, b)", "Diag", gsub("symm(a, b)", "Symm", model, fixed = TRUE), fixed = TRUE)
  formula <- as.formula(paste("n ~ offset(log(exposure)) +", gsub("score", "as.numeric", text)))
  fit <- glm(formula, poisson, d, mustart = fitted(glm(formula, poisson, d)))
  by_gnm <- gnm(formula, family = poisson, data = d, verbose = FALSE)
  stopifnot(abs(deviance(by_gnm) - deviance(fit)) < 1e-6, df.residual(by_gnm) == df.residual(fit))
  found <- list(g2 = deviance(fit), df = df.residual(fit), expected = unname(fitted(fit)))
  if (anyNA(coef(fit))) {
    return(found)
  }
  table <- coef(summary(fit))
  c(found, list(estimate = sort(unname(table[, 1])), se = unname(table[order(table[, 1]), 2])))
}
answers <- lapply(setNames(nm = names(tables)), function(name) {
  list(rows = tables[[name]], fits = lapply(setNames(nm = models[[name]]), answer, tables[[name]]))
})

# Quasi-symmetry with the whole diagonal as its reference, which gives glm a design of full rank.
d <- transform(tables$vision, pair = relevel(factor(ifelse(a == b, "same", as.character(Symm(a, b)))), "same"))
table <- coef(summary(glm(n ~ a + b + pair, poisson, d, control = list(epsilon = 1e-12))))
answers$quasi_symmetry <- list(estimate = unname(table[, 1]), se = unname(table[, 2]))
writeLines(jsonlite::toJSON(answers, dataframe = "columns", digits = I(9), auto_unbox = TRUE), "square.json")
