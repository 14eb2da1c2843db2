# Sampling weights, and a cohort dated in decimal years against yearly rates.
# Run from this folder: Rscript meanings.R > meanings.json
suppressMessages({library(survival); library(Epi); library(survey)})
i <- 1:60
d <- data.frame(born = 1930 + (i * 37) %% 200 / 10, entered = 1995 + (i * 13) %% 70 / 10, died = as.integer(i %% 3 > 0),
                x = i %% 4 %/% 2, w = 20.5 + (i * 29) %% 300)
d$left <- d$entered + 0.25 + (i * 53) %% 97 / 10
d$years <- round(d$left - d$entered, 8)

weighted <- coxph(Surv(years, died) ~ x, d, weights = w, robust = TRUE)
design <- svydesign(~1, weights = ~w, data = d)
poisson <- svyglm(died ~ x + offset(log(years)), design, family = quasipoisson, control = list(epsilon = 1e-12))

lexis <- Lexis(entry = list(period = entered, age = entered - born), exit = list(period = left), exit.status = died,
               entry.status = 0L, data = d, notes = FALSE)
lexis <- splitLexis(splitLexis(lexis, seq(40, 90, 10), "age"), seq(1995, 2015, 5), "period")
years <- xtabs(lex.dur ~ factor(timeBand(lexis, "age", "left"), seq(40, 80, 10)) +
                 factor(timeBand(lexis, "period", "left"), seq(1995, 2010, 5)), lexis)
on_age <- coxph(Surv(entered - born, left - born, died) ~ x, d)

numbers <- function(name, x) sprintf('"%s": [%s]', name, paste(sprintf("%.12g", x), collapse = ", "))
cat("{", paste(
  numbers("cox", c(coef(weighted), sqrt(vcov(weighted)))),
  # survey multiplies the sandwich by n / (n - 1).
  numbers("poisson", c(coef(poisson)[2], sqrt(vcov(poisson)[2, 2] * 59 / 60))),
  numbers("years", t(years)),
  numbers("on_age", c(coef(on_age), sqrt(vcov(on_age)))), sep = ", "), "}\n", sep = "")
