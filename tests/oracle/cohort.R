# Records what Epi, popEpi and glm say of an invented cohort, in cohort.json. Run it in this folder: Rscript cohort.R
suppressMessages({library(Epi); library(popEpi); library(splines); library(survey)})
set.seed(1616)

n <- 500
d <- data.frame(sex = sample(c("f", "m"), n, TRUE), x = round(rnorm(n), 2), ward = sample(1:40, n, TRUE))
d$age0 <- round(runif(n, 45, 80), 2)
d$year0 <- round(runif(n, 2000, 2008), 2)
d$w <- sample(1:3, n, TRUE)
d$off <- round(rnorm(n, 0, 0.2), 2)
death <- rexp(n, 0.07 * exp(0.4 * d$x + 0.3 * (d$sex == "m")) + exp(-9.5 + 0.085 * d$age0))
d$t <- round(pmin(death, 9.5), 2) + 0.005
d$e <- as.integer(death < 9.5)
d$why <- ifelse(d$e == 1, sample(c("cancer", "other"), n, TRUE), NA)
d$switch <- ifelse(runif(n) < 0.5, round(runif(n, -1, 7), 2) + 0.002, NA)
breaks <- list(duration = c(0, 1, 3, 6, 10), age = c(45, 55, 65, 75, 90), year = c(2000, 2005, 2010, 2018))
standard <- function(age, sex) exp(-9.5 + 0.085 * age + 0.2 * (sex == "m"))

lexis <- Lexis(entry = list(duration = 0, age = age0, year = year0), exit = list(duration = t),
               entry.status = "off", exit.status = ifelse(e == 1, "dead", "off"), data = d, notes = FALSE)
s <- cutLexis(lexis, cut = d$switch, timescale = "duration", new.state = "on", precursor.states = "off")
for (clock in names(breaks)) s <- splitLexis(s, breaks[[clock]], clock)
s <- as.data.frame(within(s, {
  D <- timeBand(s, "duration", "left"); A <- timeBand(s, "age", "left"); P <- timeBand(s, "year", "left")
  mid <- timeBand(s, "age", "middle"); on <- lex.Cst == "on"; died <- as.integer(lex.Xst == "dead")
}))
s$rate <- standard(s$A, s$sex)
exact <- glm.control(1e-13, 200)

# The effects that do not depend on how time is coded, and the likelihood of the survival times.
answer <- function(g, kept, errors = sqrt(diag(vcov(g)))) {
  loglik <- sum(g$prior.weights * (g$y * log(fitted(g) / g$data$lex.dur) - fitted(g)))
  list(estimate = unname(coef(g)[kept]), se = unname(errors[kept]), loglik = loglik)
}
poisson_fit <- function(model, data = s) glm(model, poisson, data, control = exact)
sandwich <- function(g, groups) {
  scores <- rowsum(model.matrix(g) * g$weights * residuals(g, "working"), groups)
  sqrt(diag(vcov(g) %*% crossprod(scores) %*% vcov(g)))
}
out <- list()
clocks <- poisson_fit(died ~ factor(D) + factor(A) + factor(P) + sex + x + offset(log(lex.dur)))
out$three_clocks <- answer(clocks, c("sexm", "x"))
out$martingale <- unname(rowsum(s$died - fitted(clocks), s$lex.id)[1:20, 1])
out$state <- answer(poisson_fit(died ~ factor(D) + factor(A) + on * x + offset(log(lex.dur))), c("onTRUE", "x", "onTRUE:x"))
out$state_in_a_table <- answer(poisson_fit(died ~ factor(D) + on + sex + offset(log(lex.dur))), c("onTRUE", "sexm"))
out$splines <- answer(poisson_fit(died ~ factor(D) + ns(mid, knots = 65) + sex + ns(x, knots = 0) + offset(log(lex.dur))), "sexm")
out$varying <- answer(poisson_fit(died ~ factor(D) * x + factor(A) + offset(log(lex.dur))), c("x", "factor(D)6:x"))
out$standard <- answer(poisson_fit(died ~ factor(D) + x + offset(log(lex.dur * rate))), "x")

both <- rbind(transform(s, cause = "cancer"), transform(s, cause = "other"))
both$died <- as.integer(both$died == 1 & both$why %in% c("cancer", "other") & both$why == both$cause)
g <- glm(died ~ factor(D) + factor(P) + cause * x + on + offset(log(lex.dur * rate) + off), poisson, both, w, control = exact)
out$everything <- answer(g, c("x", "onTRUE", "causeother:x"), sandwich(g, both$ward))

excess_fit <- function(model, data) {
  link <- list(linkfun = function(mu) log(mu - data$star), linkinv = function(eta) data$star + exp(eta),
               mu.eta = exp, valideta = function(eta) TRUE, name = "excess")
  columns <- ncol(model.matrix(model, data))
  glm(model, poisson(structure(link, class = "link-glm")), data, start = c(-3, rep(0, columns - 1)), control = glm.control(1e-15, 500))
}
s$star <- s$rate * s$lex.dur
g <- excess_fit(died ~ factor(D) + sex + x + offset(log(lex.dur)), s)
out$excess <- answer(g, c("sexm", "x"))
out$excess_clustered <- answer(g, c("sexm", "x"), sandwich(g, s$ward))
out$net_survival <- exp(-cumsum(diff(breaks$duration) * exp(coef(g)[1] + c(0, coef(g)[2:4]))))

cells <- aggregate(cbind(died, lex.dur, star) ~ D + A + P + sex, s, sum)
g <- excess_fit(died ~ factor(D) + sex + offset(log(lex.dur)), cells)
out$excess_cells <- c(answer(g, "sexm"), g2 = deviance(g), df = df.residual(g), short = sum(cells$died < cells$star))
marked <- as.aggre(transform(cells, d.exp = star, D = factor(D)), values = c("died", "lex.dur", "d.exp"), by = c("D", "A", "P", "sex"), breaks = list(D = breaks$duration))
by_popepi <- relpois_ag(died ~ D + sex, marked, d.exp = d.exp, offset = log(lex.dur), piecewise = FALSE, check = FALSE)
out$relpois <- unname(coef(by_popepi)["sexm"])

rows <- data.frame(age = sample(c(50, 60, 70), 60, TRUE), dose = round(runif(60, 0, 3), 2), bmi = round(rnorm(60, 26, 3), 1))
rows$years <- round(runif(60, 20, 300))
rows$d <- rpois(60, rows$years * exp(-7 + 0.05 * rows$age + 0.3 * rows$dose))
g <- poisson_fit(d ~ factor(age) + dose + bmi + offset(log(years)), rows)
out$grouped <- list(estimate = unname(coef(g)[4:5]), se = unname(sqrt(diag(vcov(g)))[4:5]), g2 = deviance(g), df = df.residual(g),
                    pearson = sum(residuals(g, "pearson")^2), deviates = unname(residuals(g)))

lines <- mapply(function(name, value) paste0('"', name, '": ', jsonlite::toJSON(value, digits = I(13), auto_unbox = TRUE, dataframe = "columns", na = "null")),
                c("records", "rows", names(out)), c(list(d, rows), out))
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "cohort.json")
