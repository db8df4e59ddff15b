# Usage: Rscript mixsqp.R MATRIX ROWS COLUMNS REPEATS
# Reads column-major doubles. Overwrites the file with the least time, then the weights.
arguments <- commandArgs(trailingOnly = TRUE)
size <- as.integer(arguments[2:4])
L <- matrix(readBin(arguments[1], "double", size[1] * size[2]), size[1], size[2])
library(mixsqp)
set.seed(1)
seconds <- Inf
for (i in seq_len(size[3])) {
  time <- system.time(fit <- mixsqp(L, control = list(verbose = FALSE)))
  seconds <- min(seconds, time[["elapsed"]])
}
writeBin(c(seconds, fit$x), arguments[1])
