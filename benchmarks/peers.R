# Rscript peers.R PACKAGE M FILE...: replaces each table by its stacked completions, and prints the seconds.
args <- commandArgs(TRUE)
suppressMessages(library(args[1], character.only = TRUE))
m <- as.integer(args[2])
methods <- list(
  softImpute = function(data) {  # its penalty is chosen on a tenth of the observed cells
    Z <- scale(data)
    held <- sample(which(!is.na(Z)), sum(!is.na(Z)) / 10)
    fill <- function(Z, lambda) complete(Z, softImpute(Z, min(dim(Z)) - 1, lambda, type = "svd"))
    lambdas <- lambda0(Z) * 0.6^(1:10)
    errors <- sapply(lambdas, function(lambda) mean((fill(replace(Z, held, NA), lambda)[held] - Z[held])^2))
    t(t(fill(Z, lambdas[which.min(errors)])) * attr(Z, "scaled:scale") + attr(Z, "scaled:center"))
  },
  missForest = function(data) missForest(data)$ximp,
  # Without this ridge of 5% of the rows, it fails when the columns are this many.
  Amelia = function(data) do.call(rbind, amelia(data, m, p2s = 0, empri = 0.05 * nrow(data), incheck = FALSE)$imputations)
)
for (path in args[-(1:2)]) {
  set.seed(0)
  data <- read.csv(path)
  cat(system.time(done <- methods[[args[1]]](data))[3], "")
  write.csv(done, path, row.names = FALSE)
}
