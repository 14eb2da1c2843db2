# Records R's leverages, adjusted residuals and bootstraps, in checks.json. Run it in this folder: Rscript checks.R
library(splines)
set.seed(18)
tight <- glm.control(1e-13, 200)

# Each table is kept with its first dimension running fastest.
kept <- function(x) list(levels = dimnames(x), counts = as.vector(x))
hair_eye <- margin.table(HairEyeColor, 1:2)
tables <- list(hair_eye = kept(hair_eye), titanic = kept(Titanic), mobility = kept(occupationalStatus))

checks <- function(f) list(leverage = unname(hatvalues(f)), adjusted = unname(rstandard(f, type = "pearson")))
counted <- function(table, model) {
  cells <- as.data.frame(table)
  x <- model.matrix(model, cells)
  x <- x[, qr(x)$pivot[seq_len(qr(x)$rank)]]  # at this tolerance, glm would miss the aliased columns
  checks(glm(cells$Freq ~ 0 + x, poisson, control = tight))
}
mobility <- transform(as.data.frame(occupationalStatus), o = as.integer(origin), d = as.integer(destination))
of_tables <- list(
  titanic = counted(Titanic, Freq ~ Class * Sex * Age + Survived * (Class + Sex + Age)),
  diag = counted(mobility, Freq ~ origin + destination + factor(o * (o == d))),
  symm = counted(mobility, Freq ~ origin + destination + factor(paste(pmin(o, d), pmax(o, d))))
)

d <- expand.grid(age = 1:6, g = c("a", "b"), h = c("u", "v"))
d$years <- round(runif(24, 20, 200))
d$rate <- 0.01 * d$age
d$dose <- round(runif(24), 2)
d$deaths <- rpois(24, d$years * (d$rate + 0.08 * exp(0.5 * (d$g == "b"))))
hazard <- function(model, family = poisson, offset = log(d$years)) {
  d$known <- offset
  checks(glm(update(model, ~ . + offset(known)), family, d, control = tight))
}
background <- d$years * d$rate
excess <- poisson()
excess$linkfun <- function(mu) log(pmax(mu - background, 1))
excess$linkinv <- function(eta) background + exp(eta)
of_hazards <- list(
  factors = hazard(deaths ~ factor(age) + g * h),
  score = hazard(deaths ~ age * g + h),
  spline = hazard(deaths ~ ns(age, knots = 3) + g),
  standard = hazard(deaths ~ g + h, offset = log(background)),
  dispersion = hazard(deaths ~ factor(age) + g, quasipoisson),
  rows = hazard(deaths ~ g + dose),
  excess = hazard(deaths ~ g + h, excess)
)

# A sparse table with no three-way term, which lies on the boundary without an empty margin, as do many replicates.
sparse <- array(c(1, 3, 2, 0, 1, 1, 0, 2, 2, 0, 1, 3), c(2, 3, 2), list(a = 1:2, b = 1:3, c = 1:2))
x <- model.matrix(~ (a + b + c)^2, as.data.frame.table(sparse))
fitted_to <- function(y) suppressWarnings(glm.fit(x, y, family = poisson(), control = glm.control(1e-11, 100)))$fitted
statistics <- function(y, m = fitted_to(y)) c(
  2 * sum(ifelse(y > 0, y * log(y / m), 0) - y + m), sum((y - m)^2 / m), sum((sqrt(y) + sqrt(y + 1) - sqrt(4 * m + 1))^2)
)
y <- as.vector(sparse)
draws <- rmultinom(20000, sum(y), fitted_to(y))
simulated <- apply(draws, 2, statistics)
bootstrap <- list(
  table = kept(sparse), statistics = statistics(y), p_values = rowMeans(simulated >= statistics(y) - 1e-6),
  draws = t(draws[, 1:30]), simulated = t(simulated[, 1:30])
)

answers <- list(
  tables = tables, stdres = as.vector(chisq.test(hair_eye)$stdres), of_tables = of_tables, rows = as.list(d),
  of_hazards = of_hazards, bootstrap = bootstrap
)
jsonlite::write_json(answers, "checks.json", digits = I(10), na = "null")
