# Records R's predictions, ratios, averaged curves and profile intervals. From the project's root:
#   Rscript tests/oracle/predictions.R
# Needs Epi, MASS and jsonlite. `cohort` in tests/results/cohort.py mirrors the records.
suppressMessages({library(Epi); library(MASS); library(splines); library(jsonlite)})
tight <- glm.control(1e-13, 100)
d <- read.csv("tests/oracle/generated.csv")
i <- seq_len(nrow(d))
d <- transform(d, g=factor(pmin(g, 3)), h=factor(i %% 2), born=40 + (i * 37) %% 400 / 16 + 1 / 64, w=1 + i %% 3,
               switched=ifelse(i %% 3 == 0, 5.5 + i %% 20, NA), why=ifelse(i %% 5 < 2, "a", "b"), id=i %/% 3)
cuts <- c(0, 4, 8, 14, 20, 40, 100); ages <- c(40, 55, 65, 80, 100, 170); standard <- c(2, 3, 4, 6, 8) / 1000
middles <- function(breaks) head(breaks, -1) + diff(breaks) / 2

lexis <- Lexis(entry=list(fu=0 * time, age=born), exit=list(fu=time), exit.status=event, data=d, notes=FALSE)
pieces <- splitLexis(splitLexis(lexis, cuts, "fu"), ages, "age")
pieces <- cutLexis(pieces, pieces$switched, "fu", new.state=2, precursor.states=0)
pieces <- with(as.data.frame(pieces), {
  k <- findInterval(fu + lex.dur / 2, cuts); a <- findInterval(age + lex.dur / 2, ages)
  data.frame(g, h, x, why, id, k=factor(k), t=middles(cuts)[k], age=middles(ages)[a], rate=standard[a], y=lex.dur,
             on=!is.na(switched) & fu + lex.dur / 2 > switched, died=as.integer(lex.Xst == 1))
})
cells <- aggregate(cbind(died, y) ~ k + t + g + h, pieces, sum)
fitted <- function(formula, data) do.call(glm, list(formula, poisson, data, offset=log(data$y), control=tight))
rows <- function(m, at) {
  terms <- delete.response(terms(m))
  model.matrix(terms, model.frame(terms, at, xlev=m$xlevels))
}
predicted <- function(m, at) unname(ci.lin(m, ctr.mat=rows(m, at))[, 1:2, drop=FALSE])
ratios <- function(m, at, against) unname(ci.exp(m, ctr.mat=rows(m, at) - rows(m, against)))
profiled <- function(m, names) unname(suppressMessages(confint(profile(m, names, del=0.05, maxsteps=100), names)))
level <- function(values, count) factor(values, seq_len(count))
zero <- factor(0, 0:1)

# The mean over people of a function of their hazards in each interval, with its error by numerical derivatives.
averaged <- function(m, designs, outcome, variance=vcov(m)) {
  mean_of <- function(beta) apply(outcome(lapply(designs, function(x) matrix(exp(x %*% beta), nrow(d)))), 2, weighted.mean, d$w)
  slopes <- sapply(seq_along(coef(m)), function(j) {
    step <- 1e-6 * (seq_along(coef(m)) == j)
    (mean_of(coef(m) + step) - mean_of(coef(m) - step)) / 2e-6
  })
  cbind(mean_of(coef(m)), sqrt(diag(slopes %*% variance %*% t(slopes))))
}
everyone <- merge(d[c("x", "h")], data.frame(k=level(1:6, 6)))
spent <- function(time) pmax(pmin(time, cuts[-1]) - head(cuts, -1), 0)
times <- c(6, 30)
surviving <- function(hazards) exp(-hazards[[1]] %*% sapply(times, spent))
dying_of_first <- function(hazards) sapply(times, function(time) {
  total <- hazards[[1]] + hazards[[2]]; steps <- sweep(total, 2, spent(time), "*")
  rowSums(hazards[[1]] / total * exp(steps - t(apply(steps, 1, cumsum))) * (1 - exp(-steps)))
})
answers <- list()

m <- fitted(died ~ ns(t, knots=c(10, 25), Boundary.knots=c(2, 70)) + g * h, cells)
at <- data.frame(t=c(3, 12.5, 55), g=level(2, 3), h=zero)
both <- expand.grid(g=level(2:3, 3), h=factor(0:1), t=2)
answers$cube <- list(predict=predicted(m, at), clock=ratios(m, at, transform(at, t=10)),
                     within=ratios(m, both, transform(both, g=level(1, 3))), profile=profiled(m, c("g2", "g3:h1")))

m <- fitted(died ~ k + g + h + ns(x, knots=c(55, 65), Boundary.knots=c(30, 90)), pieces)
at <- data.frame(x=c(45, 58, 80), k=level(2, 6), g=level(2, 3), h=zero)
along <- data.frame(x=58, k=level(1:6, 6), g=level(2, 3), h=zero)
answers$records <- list(
  predict=predicted(m, at), spline=ratios(m, at, transform(at, x=60)), profile=profiled(m, c("g2", "h1")),
  cumulative=unname(ci.cum(m, ctr.mat=rows(m, along), intl=diff(cuts), Exp=TRUE)[, c(1, 4)]),
  averaged=averaged(m, list(rows(m, cbind(everyone, g=level(2, 3)))), surviving))

m <- fitted(died ~ k + ns(age, knots=75, Boundary.knots=c(45, 140)) + on * h + x, pieces)
at <- data.frame(age=c(51, 72, 110), k=level(2, 6), on=TRUE, h=zero, x=58)
both <- data.frame(age=60, k=level(1, 6), on=TRUE, h=factor(0:1), x=0)
answers$clocks <- list(predict=predicted(m, at), clock=ratios(m, at, transform(at, age=60)),
                       within=ratios(m, both, transform(both, on=FALSE)), profile=profiled(m, c("x", "onTRUE")))

stacked <- do.call(rbind, lapply(c("a", "b"), function(cause) transform(pieces, died=died * (why == cause), why=cause)))
m <- fitted(died ~ k + h + why * x, stacked)
scores <- rowsum(model.matrix(m) * residuals(m, "response"), stacked$id)
designs <- lapply(c("a", "b"), function(why) rows(m, cbind(everyone, why)))
one <- lapply(c("a", "b"), function(why) rows(m, transform(everyone, why=why, x=58, h=zero)))
answers$causes <- list(averaged=averaged(m, designs, dying_of_first), one=averaged(m, one, dying_of_first),
                       robust=averaged(m, designs, dying_of_first, vcov(m) %*% crossprod(scores) %*% vcov(m)))

m <- fitted(died ~ g + x, transform(pieces, y=y * rate))
answers$standard <- list(predict=predicted(m, data.frame(g=level(2, 3), x=c(45, 58))), profile=profiled(m, c("g2", "x")))

m <- fitted(died ~ k + g + z, transform(cells, z=sin(as.integer(k) + 2 * as.integer(g) + as.integer(h))))
answers$grouped <- list(predict=predicted(m, data.frame(k=level(2, 6), g=level(2, 3), z=c(0, 1))),
                        profile=profiled(m, c("g2", "z")))

# The Poisson model of relative survival: the link is log(deaths - those that the standard expects).
expected <- pieces$y * pieces$rate
excess <- poisson()
excess$linkfun <- function(mu) log(mu - expected); excess$linkinv <- function(eta) expected + exp(eta)
m <- glm(died ~ k + h + x, excess, pieces, offset=log(y), start=c(-4, rep(0, 7)), control=tight)
answers$excess <- list(predict=predicted(m, data.frame(k=level(2, 6), h=zero, x=c(45, 58))),
                       profile=profiled(m, c("h1", "x")), averaged=averaged(m, list(rows(m, everyone)), surviving))

writeLines(toJSON(answers, digits=I(10)), "tests/oracle/predictions.json")
