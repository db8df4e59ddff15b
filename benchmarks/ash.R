# Times ash from the observations to its table, with its defaults, and writes the table and scales.
folder <- commandArgs(TRUE)[1]
given <- read.csv(file.path(folder, "given.csv"))
invisible(ashr::ash(given$y[1:500], given$sd[1:500]))
seconds <- system.time(fit <- ashr::ash(given$y, given$sd))[["elapsed"]]
write.csv(fit$result, file.path(folder, "found.csv"), row.names = FALSE)
cat(seconds, format(fit$loglik, digits = 15))
