# Writes the R files that tests/io/test_typed.py reads. Run it in this folder.
people <- data.frame(
  id = c(1L, NA, 3L), n = 1:3, t = c(0.1, NA, 2.5), ok = c(TRUE, NA, FALSE),
  dose = factor(c("low", "high", NA), levels = c("low", "high", "none")),
  grade = ordered(c("b", "a", "b"), levels = c("b", "a")),
  code = c("\u00e9", NA, "010"),
  day = as.Date(c("2020-01-31", NA, "1600-03-01")),
  at = as.POSIXct(c("2020-06-01 00:30", NA, "2020-01-01 12:00"), tz = "Europe/Paris"),
  row.names = c("Ann", "Bo", "Cy")
)
people$y <- survival::Surv(c(4, 5, 6), c(1, 0, 1))
saveRDS(people, "people.rds")

counts <- as.table(array(1:6, c(2, 3), list(sex = c("M", "F"), class = c("c", "a", "b"))))
long <- as.data.frame(counts)
not_a_table <- function(x) x
save(counts, long, not_a_table, file = "several.rda", compress = "xz", version = 2)
