# Records what R's optimisers say of four laws of mortality, in laws.json. Run it in this folder: Rscript laws.R
set.seed(17)

x <- seq(40, 102, 2) + 1
g <- 2e-5 * exp(0.1 * x)
truth <- 0.002 + g / (1 + g)
exposure <- round(40000 * exp(-2 * cumsum(truth)), 1)
deaths <- rpois(length(x), exposure * truth)

# Each law in its log level at age 80, its slope by decade, and the log of c or k.
line <- function(p) exp(p[1] + p[2] * (x - 80) / 10)
laws <- list(
  gompertz = line,
  makeham = function(p) exp(p[3]) + line(p),
  kannisto = function(p) line(p) / (1 + line(p)),
  beard = function(p) line(p) / (1 + exp(p[3]) * line(p))
)
fit <- function(law, deaths, start) {
  loss <- function(p) -sum(dpois(deaths, exposure * laws[[law]](p), log = TRUE))
  rough <- nlminb(start, loss)$par
  best <- optim(rough, loss, method = "BFGS", hessian = TRUE, control = list(reltol = 1e-15, ndeps = 1e-4 + 0 * start))
  p <- best$par
  covariance <- solve(best$hessian)
  a <- exp(p[1] - 8 * p[2])
  errors <- c(a * sqrt(c(1, -8) %*% covariance[1:2, 1:2] %*% c(1, -8)), sqrt(covariance[2, 2]) / 10)
  if (length(p) == 3) errors <- c(errors, exp(p[3]) * sqrt(covariance[3, 3]))
  list(deaths = deaths, estimate = c(a, p[2] / 10, exp(p[-(1:2)])), se = errors)
}
levelling <- rpois(length(x), exposure * g / (1 + 1.5 * g))
answers <- list(
  gompertz = fit("gompertz", deaths, c(-3, 1)),
  makeham = fit("makeham", deaths, c(-3, 1, -6)),
  kannisto = fit("kannisto", deaths, c(-3, 1)),
  beard = fit("beard", levelling, c(-3, 1, 0))
)
by_glm <- glm(deaths ~ x, poisson, offset = log(exposure), control = list(epsilon = 1e-13))
predicted <- predict(by_glm, data.frame(x = c(41, 121), exposure = 1), se.fit = TRUE)
glm_answers <- list(log_hazard = unname(predicted$fit), se = unname(predicted$se.fit), deviance = deviance(by_glm))
everything <- list(x = x, exposure = exposure, laws = answers, glm = glm_answers)
jsonlite::write_json(everything, "laws.json", digits = 10, auto_unbox = TRUE)
