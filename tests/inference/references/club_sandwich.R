# Writes club_sandwich.tsv, an unbalanced study, and club_sandwich_results.tsv, clubSandwich's tests of it.
library(clubSandwich)
set.seed(1)
family <- rep(1:17, sample(1:5, 17, replace = TRUE))
n <- length(family)
study <- round(data.frame(family, age = rnorm(n), b = family %% 3 == 1, c = family %% 5 == 2) + 0, 3)
study$y <- round(with(study, 0.4 * age + rnorm(17)[family] + (1 + b) * rnorm(n)), 3)
write.table(study, "club_sandwich.tsv", sep = "\t", row.names = FALSE, quote = FALSE)

results <- NULL
for (correlation in c(NA, 0, 0.6)) {  # NA: every row is its own unit
  unit <- if (is.na(correlation)) 1:n else family
  working <- outer(unit, unit, "==") * max(correlation, 0, na.rm = TRUE)
  diag(working) <- 1
  white <- solve(t(chol(working)), cbind(study$y, 1, study$age, study$b, study$c))
  fit <- lm(white[, 1] ~ 0 + white[, -1])
  V <- vcovCR(fit, cluster = unit, type = "CR2")
  t <- coef_test(fit, V, test = "Satterthwaite")
  F <- Wald_test(fit, constrain_zero(2:4), V, test = "HTZ")
  results <- rbind(results, data.frame(
    correlation, columns = c(0:3, "1 2 3"), statistic = c(t$tstat, F$Fstat), dof = c(t$df, F$df_denom), p = c(t$p_Satt, F$p_val)
  ))
}
write.table(results, "club_sandwich_results.tsv", sep = "\t", row.names = FALSE, quote = FALSE)
