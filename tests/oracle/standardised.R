# Directly standardised rates by epitools. Run from this folder: Rscript standardised.R
age <- seq(0, 85, 5)
exposure <- round(9000 * exp(-(age / 70)^3))
deaths <- round(exposure * exp(-9 + 0.085 * age))
segi <- popEpi::stdpop18$world
answer <- function(count, level) as.list(epitools::ageadjust.direct(count, exposure, stdpop = segi, conf.level = level))
jsonlite::write_json(
  list(age = age, exposure = exposure, deaths = deaths, segi = segi,
       many = answer(deaths, 0.95), few = answer(deaths %/% 60, 0.9)),
  "standardised.json", auto_unbox = TRUE, digits = NA
)
