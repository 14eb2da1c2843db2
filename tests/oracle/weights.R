# Records the survey package's weights for an invented sample, in weights.json. Run it here: Rscript weights.R
library(survey)
set.seed(18)

n <- 120
d <- data.frame(
  sex = sample(c("F", "M"), n, TRUE, c(0.62, 0.38)),
  age = sample(c("18-34", "35-54", "55+"), n, TRUE, c(0.22, 0.33, 0.45)),
  region = sample(1:4, n, TRUE),
  base = round(runif(n, 5, 12), 1),
  one = 1
)
sex <- data.frame(sex = c("F", "M"), Freq = c(510, 490))
age <- data.frame(age = c("18-34", "35-54", "55+"), Freq = c(300, 340, 360))
region <- data.frame(region = 1:4, Freq = c(200, 300, 270, 230))
joint <- cbind(expand.grid(sex = sex$sex, age = age$age), Freq = c(145, 155, 170, 170, 195, 165))
equal <- svydesign(~1, weights = ~one, data = d)
based <- svydesign(~1, weights = ~base, data = d)

raked <- function(design, formulas, targets) {
  as.vector(weights(rake(design, formulas, targets, control = list(maxit = 500, epsilon = 1e-13))))
}
bounded <- function(bounds) {
  totals <- c(1000, sex$Freq[-1], age$Freq[-1], region$Freq[-1])
  model <- ~ sex + age + factor(region)
  as.vector(weights(calibrate(based, model, totals, calfun = "raking", bounds = bounds, epsilon = 1e-10)))
}
answers <- list(
  equal = raked(equal, list(~sex, ~age, ~region), list(sex, age, region)),
  based = raked(based, list(~sex, ~age, ~region), list(sex, age, region)),
  joint = raked(based, list(~ sex + age, ~region), list(joint, region)),
  both_bounds = bounded(c(0.55, 2.25)),
  upper_bound = bounded(c(0, 2.25))
)
effects <- lapply(answers, function(w) 1 + mean((w - mean(w))^2) / mean(w)^2)
everything <- list(rows = d[1:4], joint = joint, weights = answers, design_effects = effects)
jsonlite::write_json(everything, "weights.json", digits = I(12), auto_unbox = TRUE, dataframe = "columns")
