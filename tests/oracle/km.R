# Records what R's survival package says of some invented records, in km.json. Run it in this folder: Rscript km.R
library(survival)
set.seed(16)

n <- 150
d <- data.frame(g = rep(c("a", "b", "c"), length.out = n), s = sample(1:3, n, TRUE), id = sample(1:45, n, TRUE))
d$t <- pmin(ceiling(rexp(n, ifelse(d$g == "a", 0.07, 0.12))), 24)
d$e <- rbinom(n, 1, 0.7)
d$entry <- floor(d$t * runif(n, 0, 0.7)) * rbinom(n, 1, 0.6)
d$smooth <- round(d$t - runif(n, 0, 0.9), 6)
d$zero <- ifelse(d$t == 1, 0, d$t)  # deaths and censorings at time 0
d$count <- sample(1:4, n, TRUE)
d$w <- round(runif(n, 0.3, 2.5), 2)
d$why <- sample(c("x", "y"), n, TRUE)
d[1:3, c("t", "smooth", "zero")] <- 30
d$e[1:3] <- c(0, 1, 1)  # in b and c, the last death empties the risk set
times <- c(0, 1, 2.5, 5, 9, 14, 24, 30)
horizon <- 20

# Each case is the options of kaplan_meier.
cases <- list(
  tied = list(time = "t"),
  continuous = list(time = "smooth"),
  deaths_at_zero = list(time = "zero"),
  delayed = list(time = "t", entry = "entry"),
  counts = list(time = "t", entry = "entry", weights = "count"),
  sampled = list(time = "t", weights = "w"),
  sampled_delayed = list(time = "t", entry = "entry", weights = "w"),
  clustered = list(time = "smooth", cluster = "id"),
  everything = list(time = "t", entry = "entry", weights = "w", cluster = "id")
)

prepared <- function(case) {
  x <- if (identical(case$weights, "count")) d[rep(1:n, d$count), ] else d
  x$stop <- x[[case$time]]
  x$start <- if (is.null(case$entry)) -1 else x$entry
  x$weight <- if (identical(case$weights, "w")) x$w else 1
  x$row <- seq_len(nrow(x))
  x$unit <- if (is.null(case$cluster)) x$row else x$id
  x$state <- factor(ifelse(x$e == 1, x$why, "alive"), c("alive", "x", "y"))
  x$y <- if (is.null(case$entry)) Surv(x$stop, x$e) else Surv(x$start, x$stop, x$e)
  x$states <- if (is.null(case$entry)) Surv(x$stop, x$state) else Surv(x$start, x$stop, x$state)
  x
}

at_times <- function(fit, values, before) c(before, values)[findInterval(times, fit$time) + 1]

# The influence of each cluster on the restricted mean.
area_influence <- function(x, units) {
  fit <- survfit(y ~ 1, x, weights = weight, cluster = unit, influence = TRUE)
  found <- setNames(numeric(length(units)), units)
  found[as.character(sort(unique(x$unit)))] <- fit$influence.surv %*% diff(pmin(c(fit$time, Inf), horizon))
  found
}

# The slope of incidence in the weights of each cluster, by central differences.
incidence_se <- function(x) {
  at <- function(moved) summary(survfit(states ~ 1, x, weights = moved, id = row, se.fit = FALSE), times, extend = TRUE)$pstate
  slope <- function(u) (at(x$weight * (1 + 1e-5 * (x$unit == u))) - at(x$weight * (1 - 1e-5 * (x$unit == u)))) / 2e-5
  t(sqrt(Reduce(`+`, lapply(unique(x$unit), function(u) slope(u)^2)))[, -1])
}

one_group <- function(x, case) {
  fit <- if (is.null(case$cluster)) survfit(y ~ 1, x, weights = weight, conf.type = "log-log")
         else survfit(y ~ 1, x, weights = weight, cluster = unit, conf.type = "log-log")
  states <- survfit(states ~ 1, x, weights = weight, id = row, conf.type = "log-log")
  by_cause <- function(values) t(apply(values[, -1], 2, function(column) at_times(states, column, 0)))
  mean <- summary(fit, rmean = horizon)$table
  list(
    survival = at_times(fit, fit$surv, 1),
    survival_se = at_times(fit, fit$std.err * (if (fit$logse) fit$surv else 1), 0),
    survival_lower = at_times(fit, ifelse(fit$surv == 1, 1, fit$lower), 1),
    survival_upper = at_times(fit, ifelse(fit$surv == 1, 1, fit$upper), 1),
    cumulative_hazard = at_times(fit, fit$cumhaz, 0),
    cumulative_hazard_se = at_times(fit, fit$std.chaz, 0),
    cumulative_incidence = by_cause(states$pstate),
    cumulative_incidence_se = by_cause(states$std.err),
    cumulative_incidence_lower = by_cause(ifelse(states$pstate == 0, 0, states$lower)),
    cumulative_incidence_upper = by_cause(ifelse(states$pstate == 0, 0, states$upper)),
    incidence_se_by_differences = if (!is.null(case$cluster)) incidence_se(x) else NA,
    exits = fit$time, at_risk = fit$n.risk, censored = fit$n.censor,
    quantiles = sapply(quantile(fit, c(0.25, 0.5, 0.75)), unname),
    mean = mean[["rmean"]], mean_se = mean[["se(rmean)"]]
  )
}

tests <- function(x, case, robust) {
  if (robust) {
    score <- function(f) coxph(f, x, weights = weight, cluster = unit, ties = "breslow")$rscore[1]
    return(list(list(rho = 0, statistic = score(y ~ g)), list(rho = 0, strata = "s", statistic = score(y ~ g + strata(s)))))
  }
  if (!is.null(case$entry)) {  # survdiff takes no entries, but it is the score test of the exact partial likelihood
    sets <- survSplit(Surv(start, stop, e) ~ g + s, x, cut = 1:30, episode = "day")
    score <- function(f) coxph(f, sets, ties = "exact", iter.max = 0)$score
    return(list(list(rho = 0, statistic = score(Surv(stop, e) ~ g + strata(day))),
                list(rho = 0, strata = "s", statistic = score(Surv(stop, e) ~ g + strata(day, s)))))
  }
  one <- function(rho, stratified) {
    found <- survdiff(if (stratified) y ~ g + strata(s) else y ~ g, x, rho = rho)
    c(list(rho = rho, statistic = found$chisq, observed = rowSums(cbind(found$obs)), expected = rowSums(cbind(found$exp))),
      if (stratified) list(strata = "s"))
  }
  list(one(0, FALSE), one(1, FALSE), one(-0.5, FALSE), one(0, TRUE), one(0.5, TRUE))
}

answers <- lapply(cases, function(case) {
  x <- prepared(case)
  robust <- !is.null(case$cluster) || identical(case$weights, "w")
  found <- list(options = case, groups = unname(lapply(split(x, x$g), one_group, case)), tests = tests(x, case, robust))
  if (robust) {
    influence <- sapply(split(x, x$g), area_influence, unique(x$unit))
    found$robust_mean_se <- sqrt(colSums(influence^2))
    found$difference_se <- sqrt(colSums((influence - influence[, 1])^2))
  }
  found
})

# Curves that sit exactly on one half: between two deaths, and until follow-up ends.
halves <- lapply(list(c(1, 1, 1, 1, 1, 1), c(1, 1, 1, 0, 1, 0), c(1, 1, 1, 0, 0, 0)), function(e) {
  t <- c(1, 2, 4, 7, 11, 16)
  list(t = t, e = e, median = unlist(quantile(survfit(Surv(t, e) ~ 1, conf.type = "log-log"), 0.5), use.names = FALSE))
})

spells <- do.call(rbind, lapply(1:25, function(id) {
  stops <- sort(sample(1:40, sample(1:5, 1)))
  data.frame(id = id, entry = c(0, head(stops, -1)), t = stops, e = c(rep(1, length(stops) - 1), id %% 2))
}))
fit <- survfit(Surv(entry, t, e) ~ 1, spells, id = id, robust = TRUE)
recurrent <- list(records = spells, estimate = at_times(fit, fit$cumhaz, 0), se = at_times(fit, fit$std.chaz, 0))

everything <- list(records = d, times = times, horizon = horizon, cases = answers, halves = halves, recurrent = recurrent)
jsonlite::write_json(everything, "km.json", digits = I(14), auto_unbox = TRUE, dataframe = "columns", na = "null")
