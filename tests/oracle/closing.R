# Kannisto closing and annuities, written out plainly. Run from this folder: Rscript closing.R
age <- 60:104
exposure <- round(30000 * exp(-((age - 60) / 22)^2.5)) + 5
set.seed(1)
deaths <- rpois(length(age), exposure * plogis(-2.9 + 0.12 * (age + 0.5 - 80)))

table_of <- function(deaths) {
  old <- age >= 80
  law <- function(p, x) plogis(p[1] + p[2] * (x + 0.5 - 80))
  p <- c(-3, 0.1)
  for (step in 1:50) { # Fisher scoring
    m <- law(p, age[old])
    slopes <- (1 - m) * cbind(1, age[old] + 0.5 - 80)
    p <- p + solve(crossprod(slopes, slopes * exposure[old] * m), crossprod(slopes, deaths[old] - exposure[old] * m))
  }
  c(deaths[age < from] / exposure[age < from], law(p, from:110))
}
expectancy <- function(mx) {
  qx <- c(head(mx / (1 + mx / 2), -1), 1)
  lx <- cumprod(c(1, head(1 - qx, -1)))
  rev(cumsum(rev(lx * qx / mx))) / lx
}
from <- min(age[age >= 80 & deaths <= 100], 95)
mx <- table_of(deaths)
slopes <- sapply(seq_along(age), function(i) {
  nudge <- 0.001 * (seq_along(age) == i)
  (expectancy(table_of(deaths + nudge)) - expectancy(table_of(deaths - nudge))) / 0.002
})
alive <- cumprod(c(1, 1 - head(mx / (1 + mx / 2), -1), rep(exp(-tail(mx, 1)), 200)))
discount <- 1.04^-(seq_along(alive) - 1)
answers <- list(
  age = age, deaths = deaths, exposure = exposure, from = from, mx = mx, ex = expectancy(mx),
  ex_se = sqrt(drop(slopes^2 %*% deaths)),
  annuity_due = sum(alive * discount), assurance = sum(-diff(alive) * discount[-1])
)
jsonlite::write_json(answers, "closing.json", digits = 11, auto_unbox = TRUE)
