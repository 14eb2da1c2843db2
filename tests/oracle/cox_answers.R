# Records what R says of Cox models on an invented cohort, in cox_answers.json. Run it in this folder with Rscript.
library(survival)
library(splines)
set.seed(16)

n <- 120
d <- data.frame(id = 1:n, x = round(rnorm(n, 50, 10), 1), g = sample(c("a", "b", "c"), n, TRUE), s = rbinom(n, 1, 0.5))
d$family <- sample(1:40, n, TRUE)
d$w <- round(runif(n, 0.5, 2.5), 2)
d$off <- round(rnorm(n, 0, 0.2), 2)
d$entered <- as.Date("2000-01-01") + 30 * sample(0:60, n, TRUE)
d$born <- d$entered - 30 * sample(600:660, n, TRUE)
d$ended <- d$entered + 30 * pmin(ceiling(rexp(n, exp((d$x - 50) / 20) / 60)), 130)
d$died <- rbinom(n, 1, 0.75)
d$treated <- d$entered + 30 * sample(-10:70, n, TRUE)
d$treated[sample(n, 30)] <- NA
d$treated[1:4] <- c(d$ended[1:2], d$entered[3:4])
d$relapsed <- d$entered + 30 * sample(1:120, n, TRUE)

years <- function(date, since) as.numeric(date - since) / 365.25
exactly <- coxph.control(eps = 1e-11, toler.chol = 1e-13)
estimates <- function(fit) list(coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))), loglik = fit$loglik[2])
with_error <- function(found) c(found$concordance, sqrt(found$var))
d$t <- years(d$ended, d$entered)
d$from <- years(d$entered, d$born)
d$to <- years(d$ended, d$born)

# Clocks
window <- as.Date(c("2002-03-01", "2008-01-01"))
inside <- subset(d, ended > window[1] & entered < window[2])
inside <- transform(inside, start = pmax(entered, window[1]), stop = pmin(ended, window[2]), died = died * (ended <= window[2]))
clocks <- lapply(list(
  entry = coxph(Surv(t, died) ~ x + g, d, control = exactly),
  age = coxph(Surv(from, to, died) ~ x + g, d, control = exactly),
  entry_in_window = coxph(Surv(years(start, entered), years(stop, entered), died) ~ x + g, inside, control = exactly),
  age_in_window = coxph(Surv(years(start, born), years(stop, born), died) ~ x + g, inside, control = exactly)
), estimates)

# States, on the age clock
cut <- tmerge(d[c("id", "x", "g", "s", "w", "off", "family")], d, id = id, tstart = from, tstop = to, dead = event(to, died))
cut <- tmerge(cut, d, id = id, on = tdc(years(treated, born)), ill = tdc(years(relapsed, born)))
model <- Surv(tstart, tstop, dead) ~ on + ill + x + offset(off) + strata(s)
fit <- coxph(model, cut, weights = w, robust = FALSE, control = exactly, model = TRUE)
cut$risk <- predict(fit, reference = "sample")
some <- seq(1, n, 4)
states <- c(estimates(fit), list(
  robust = estimates(coxph(model, cut, weights = w, cluster = family, control = exactly))$se,
  martingale = unname(rowsum(resid(fit), cut$id)[some, 1]),
  score = unname(resid(fit, "score", collapse = cut$id, weighted = FALSE)[some, ]),
  dfbeta = unname(resid(fit, "dfbeta", collapse = cut$id)[some, ]),
  zph = unname(cox.zph(fit)$table[, "chisq"]),
  concordance = with_error(concordance(Surv(tstart, tstop, dead) ~ risk + strata(s), cut, weights = w, cluster = id, reverse = TRUE)),
  as_strata = estimates(coxph(Surv(tstart, tstop, dead) ~ x + strata(on), cut, control = exactly))
))

# Concordance
d$risk <- predict(coxph(Surv(t, died) ~ x + g, d))
concordances <- list(
  plain = with_error(concordance(Surv(t, died) ~ risk, d, reverse = TRUE)),
  clustered = with_error(concordance(Surv(t, died) ~ risk, d, cluster = family, reverse = TRUE))
)

# Predictions and ratios
at <- data.frame(x = c(35, 50, 80), g = c("a", "b", "c"))
fit <- coxph(Surv(t, died) ~ g * x, d, control = exactly)
predicted <- lapply(predict(fit, at, se.fit = TRUE, reference = "zero"), unname)
ratio <- function(fit, rows) list(estimate = drop(rows %*% coef(fit)), se = sqrt(diag(rows %*% vcov(fit) %*% t(rows))))
within <- ratio(fit, 10 * rbind(c(0, 0, 1, 0, 0), c(0, 0, 1, 1, 0), c(0, 0, 1, 0, 1)))
spline <- function(text) {
  basis <- eval(str2lang(text), d)
  fit <- coxph(Surv(t, died) ~ basis, d, control = exactly)
  c(list(text = text, coef = unname(coef(fit))), ratio(fit, sweep(predict(basis, c(32, 45, 58, 68)), 2, predict(basis, 50))))
}
splines <- lapply(c(
  "ns(x, df=3)", "ns(x, df=3, Boundary.knots=c(40, 60))", "ns(x, knots=c(45, 55), Boundary.knots=c(10, 90))",
  "bs(x, df=5, Boundary.knots=c(10, 90))", "bs(x, knots=50, degree=2, Boundary.knots=c(20, 85))"
), spline)

# Curves: the mean of everybody's, with each level of g in turn; and the areas under single ones
times <- c(1, 3, 6)
fit <- coxph(Surv(t, died) ~ x + g, d, control = exactly)
averaged <- t(sapply(c("a", "b", "c"), function(level) {
  rowMeans(summary(survfit(fit, transform(d, g = level)), times)$surv)
}, USE.NAMES = FALSE))
means <- unname(summary(survfit(fit, at), rmean = 6)$table[, "rmean"])

answers <- list(
  records = d[setdiff(names(d), c("t", "from", "to", "risk"))], clocks = clocks, states = states,
  concordance = concordances, predicted = predicted, within = within, splines = splines, averaged = averaged, means = means
)
jsonlite::write_json(answers, "cox_answers.json", digits = I(11), auto_unbox = TRUE, dataframe = "columns", na = "null")
