# Records R's answers, so that the tests need no R. From the project's root:
#   Rscript tests/oracle/record.R
# Needs survival, Epi, mgcv and jsonlite, and ../shared/data/pharynx.csv. `recorded_records` in __init__.py mirrors `extend`.
suppressMessages({library(survival); library(Epi); library(mgcv); library(splines); library(jsonlite)})
tight <- coxph.control(eps=1e-12, toler.chol=1e-13, iter.max=50)

extend <- function(time, event, x, g) {
  i <- seq_along(time)
  data.frame(time, event, x, g=factor(g), s=i %% 2, w=1 + (i %% 3) / 2, id=i %/% 3, off=cos(i) / 4,
             entry=floor(time * (i %% 4) / 6), age=40 + (i * 37) %% 400 / 16 + 1 / 64)
}
l <- read.csv("ipfsurv/datasets/leukemia.csv")
p <- read.csv("../shared/data/pharynx.csv")
# Invented records with many ties and a factor of four levels. They ship, so their tests run on any clone.
set.seed(1)
made <- data.frame(x=round(rnorm(240, 60, 10)), g=sample(4, 240, TRUE))
death <- rexp(240, (1 + 0.02 * made$x + 0.6 * (made$g == 4)) / 60); censoring <- runif(240, 0, 90)
made <- data.frame(time=ceiling(pmin(death, censoring)), event=as.integer(death < censoring), made)
write.csv(made, "tests/oracle/generated.csv", row.names=FALSE, quote=FALSE)
sets <- list(leukemia=extend(l$weeks, l$relapse, 60 + 10 * sin(seq_len(nrow(l))), l$placebo),
             pharynx=extend(p$TIME, p$STATUS, p$AGE, p$T_STAGE),
             generated=extend(made$time, made$event, made$x, made$g))
cuts <- list(leukemia=c(0, 5, 10, 15, 40), pharynx=c(0, 180, 365, 730, 2000), generated=c(0, 8, 20, 40, 100))
ages <- c(0, 50, 60, 75, 3000)

cox_answers <- function(d, ties, full, times) {
  f <- if (full) coxph(Surv(entry, time, event) ~ x + g + strata(s) + offset(off), d, weights=w, ties=ties,
                       robust=FALSE, control=tight, model=TRUE)
       else coxph(Surv(time, event) ~ x + g, d, ties=ties, control=tight, model=TRUE)
  r <- if (full) coxph(Surv(entry, time, event) ~ x + g + strata(s) + offset(off), d, weights=w, ties=ties,
                       cluster=id, control=tight)
       else coxph(Surv(time, event) ~ x + g, d, ties=ties, cluster=id, control=tight)
  # R's robust score test sets the offset to zero along with the coefficients, so it is recorded without one.
  bare <- if (full) coxph(Surv(entry, time, event) ~ x + g + strata(s), d, weights=w, ties=ties, cluster=id) else r
  at <- data.frame(x=c(55, 65), g=factor(levels(d$g)[1:2], levels(d$g)), s=0:1, off=0)
  curve <- summary(survfit(f, at, conf.type="log-log"), times=times)
  some <- seq(1, nrow(d), by=5)
  list(coef=coef(f), se=sqrt(diag(f$var)), loglik=f$loglik, robust=sqrt(diag(r$var)),
       tests=c(2 * diff(f$loglik), f$wald.test, f$score), robust_wald=r$wald.test, robust_score=c(bare$rscore),
       concordance=f$concordance[["concordance"]],
       martingale=resid(f)[some], deviance=resid(f, "deviance")[some], score=resid(f, "score")[some, ],
       dfbeta=resid(f, "dfbeta")[some, ], schoenfeld=colSums(resid(f, "schoenfeld")^2),
       scaled=if (!full) colSums(resid(f, "scaledsch")^2),
       zph=lapply(c(km="km", rank="rank", identity="identity", log="log"), function(t) cox.zph(f, t)$table[, 1]),
       survival=c(curve$surv), lower=c(curve$lower), upper=c(curve$upper))
}

answers <- lapply(setNames(names(sets), names(sets)), function(name) {
  d <- sets[[name]]; b <- cuts[[name]]; times <- b[2:3]
  s <- survSplit(Surv(entry, time, event) ~ ., d, cut=b[2:4], episode="k")
  s$k <- factor(s$k); s$mid <- ((b[-1] + b[-5]) / 2)[s$k]
  spline <- bs(d$x, df=4); natural <- ns(d$x, df=3); orthogonal <- poly(d$x, 2)
  models <- list("time + x + g"=event ~ k + x + g, "time*x + g"=event ~ k * x + g, "time + log(x)*C(s)"=event ~ k + log(x) * factor(s),
                 "time + bs(x, df=4)"=event ~ k + predict(spline, x), "time + ns(x, df=3)"=event ~ k + predict(natural, x),
                 "time + poly(x, 2)"=event ~ k + predict(orthogonal, x), "log(time)*x"=event ~ log(mid) * x)
  glms <- lapply(models, function(m) {
    environment(m) <- environment()
    g <- glm(m, poisson, s, weights=w, offset=off + log(time - entry), control=list(epsilon=1e-13, maxit=50))
    g <- update(g, start=coef(g))  # glm's covariance lags one iteration behind its coefficients
    scores <- rowsum(model.matrix(g) * s$w * (s$event - fitted(g)), s$id)
    list(coef=unname(coef(g)), se=unname(sqrt(diag(vcov(g)))), robust=unname(sqrt(diag(vcov(g) %*% crossprod(scores) %*% vcov(g)))),
         loglik=sum(s$w * (s$event * log(fitted(g) / (s$time - s$entry)) - fitted(g))))
  })
  years <- pyears(Surv(time, event) ~ g + tcut(0 * time, b) + tcut(age, ages), d, weights=w, scale=1)
  x <- Lexis(entry=list(fu=entry, a=age + entry), exit=list(fu=time), exit.status=event, data=d, notes=FALSE)
  x <- splitLexis(splitLexis(x, b, "fu"), ages, "a")
  cell <- list(x$g, factor(timeBand(x, "fu", "left"), b[-5]), factor(timeBand(x, "a", "left"), ages[-5]))
  exact <- coxph(Surv(time, event) ~ x + g + strata(s), d, ties="exact", control=tight)
  varying <- coxph(Surv(time, event) ~ x + g + tt(x), d, tt=function(x, t, ...) x * log(t), control=tight)
  list(breaks=b, glm=glms,
       pyears=list(deaths=c(years$event), exposure=c(years$pyears)),
       lexis=list(deaths=c(tapply(x$lex.Xst, cell, sum, default=0)), exposure=c(tapply(x$lex.dur, cell, sum, default=0))),
       cox=lapply(c(efron="efron", breslow="breslow"), function(ties)
         list(plain=cox_answers(d, ties, FALSE, times), full=cox_answers(d, ties, TRUE, times))),
       exact=list(coef=coef(exact), se=sqrt(diag(exact$var)), loglik=exact$loglik[2]),
       varying=list(coef=coef(varying), se=sqrt(diag(varying$var))))
})

# What survival lacks, from its definition: the marginal likelihood of ties, linear risk, and Arjas and Venzon's D.
z <- cbind(made$x / 60, made$g == 4)
over_death_times <- function(term) sum(sapply(unique(made$time[made$event == 1]), function(t)
  term(dying=made$time == t & made$event == 1, at_risk=made$time >= t)))
maximum <- function(loglik) {
  best <- optim(c(0.5, 0.5), loglik, method="BFGS", control=list(fnscale=-1, reltol=1e-16, ndeps=c(1e-5, 1e-5)))
  list(coef=best$par, se=sqrt(diag(solve(-optimHess(best$par, loglik)))), loglik=best$value)
}
answers$marginal <- maximum(function(beta) over_death_times(function(dying, at_risk) {
  risk <- exp(z %*% beta); a <- risk[dying] / sum(risk[at_risk & !dying])
  log(integrate(function(u) apply(-expm1(-outer(a, u)), 2, prod) * exp(-u), 0, 80, rel.tol=1e-12, abs.tol=0)$value)
}))
answers$linear <- maximum(function(beta) {
  risk <- 1 + z %*% beta
  if (any(risk <= 0)) -Inf else over_death_times(function(dying, at_risk) sum(log(risk[dying] / sum(risk[at_risk]))))
})
eta <- c(z %*% coef(coxph(Surv(time, event) ~ z, made, ties="breslow", control=tight)))
extreme <- eta <= quantile(eta, 0.25, type=1) | eta >= quantile(eta, 0.75, type=1)
share <- function(at_risk) sum(exp(eta)[at_risk & extreme]) / sum(exp(eta)[at_risk])
answers$convexity <- list(
  lowest=sum(extreme & eta < median(eta)), highest=sum(extreme & eta > median(eta)),
  statistic=over_death_times(function(dying, at_risk) sum(extreme[dying] - share(at_risk))) /
    sqrt(over_death_times(function(dying, at_risk) sum(dying) * share(at_risk) * (1 - share(at_risk)))))

# Whittaker-Henderson as a penalised GLM: kidney grafts by interval and match grade, taken as equally spaced.
k <- read.csv("ipfsurv/datasets/kidney.csv")
k <- aggregate(cbind(deaths, printed_exposure) ~ match + time, k, sum)
square <- function(n) crossprod(diff(diag(n), differences=2))
graduate <- function(d, penalties, sp=NULL) {
  X <- diag(nrow(d))
  g <- gam(deaths ~ X - 1 + offset(log(printed_exposure)), poisson, d, method="REML",
           paraPen=list(X=c(penalties, list(sp=sp))), control=list(epsilon=1e-12, newton=list(conv.tol=1e-10)))
  list(log_hazard=unname(coef(g)), se=unname(sqrt(diag(g$Vp))), edf=sum(g$edf), deviance=deviance(g), penalty=unname(g$sp))
}
both <- list(square(16) %x% diag(5), diag(16) %x% square(5))
one <- aggregate(cbind(deaths, printed_exposure) ~ time, k, sum)
answers$mgcv <- list(given=graduate(one, list(square(16)), 50), reml=graduate(one, list(square(16))),
                     given_2d=graduate(k, both, c(20, 5)), reml_2d=graduate(k, both))

# An invented population, ages 60 to 89 and 90+, smoothed and made a life table. The open age keeps its crude rate.
people <- data.frame(age=60:90, printed_exposure=round(9000 * exp(-((0:30) / 19)^2), 2))
people$deaths <- rpois(31, people$printed_exposure * exp(0.1 * people$age - 10.6))
mx <- c(exp(graduate(people[-31, ], list(square(30)), 1000)$log_hazard), people$deaths[31] / people$printed_exposure[31])
lx <- exp(-cumsum(c(0, mx[-31]))); lived <- c(-diff(lx), lx[31]) / mx
answers$population <- list(deaths=people$deaths, exposure=people$printed_exposure, mx=mx, ex=rev(cumsum(rev(lived))) / lx)
answers$versions <- c(R=R.version.string, survival=format(packageVersion("survival")), mgcv=format(packageVersion("mgcv")))
writeLines(toJSON(answers, digits=I(12), auto_unbox=TRUE, null="null"), "tests/oracle/answers.json")
