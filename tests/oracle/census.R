# Records what R's pyears says of some invented policies, in census.json. Run it in this folder: Rscript census.R
library(survival)
set.seed(17)

n <- 40
d <- data.frame(age = round(runif(n, 58, 63), 3), t = round(runif(n, 0.1, 4), 3), died = rbinom(n, 1, 0.5))
d$assured <- round(rlnorm(n, 11, 1))

by <- function(weights, time = d$t) {
  pyears(Surv(time, d$died) ~ tcut(d$age, 58:68 - 0.5) + tcut(rep(0, n), c(0, 2, 6)), weights = weights, scale = 1)
}
lives <- by(rep(1, n))
money <- by(d$assured)
to_next_age <- ifelse(d$died == 1, ceiling(d$age + d$t - 0.5) + 0.5 - d$age, d$t)
answers <- list(
  records = d, deaths = lives$event, exposure = lives$pyears, deaths_amount = money$event,
  exposure_amount = money$pyears, exposure_amount_squared = by(d$assured^2)$pyears,
  initial_by_age = unname(rowSums(by(rep(1, n), to_next_age)$pyears))
)
writeLines(jsonlite::toJSON(answers, dataframe = "columns", digits = NA), "census.json")
