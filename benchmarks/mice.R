# Usage: mice.R K FILE...  The first K columns of each CSV are covariates.
# Replaces each file by its 20 completed blocks, stacked, and prints the seconds that mice took.
suppressMessages(library(mice))
arguments <- commandArgs(TRUE)
forced <- seq_len(as.integer(arguments[1]))
for (file in arguments[-1]) {
  data <- read.csv(file)
  block <- setdiff(seq_along(data), forced)
  likeness <- abs(suppressWarnings(cor(data, use = "pairwise.complete.obs")))
  uses <- make.predictorMatrix(data) * 0
  for (j in block) {
    others <- setdiff(block, j)
    uses[j, c(forced, head(others[order(likeness[j, others], decreasing = TRUE)], 20))] <- 1
  }
  took <- system.time(result <- suppressWarnings(mice(
    data, m = 20, maxit = 10, method = "norm", predictorMatrix = uses, seed = 1, printFlag = FALSE,
    remove.collinear = FALSE
  )))
  write.csv(complete(result, "long")[names(data)[block]], file, row.names = FALSE)
  cat(took[["elapsed"]], "\n")
}
