# Time susieR with its defaults: Rscript susie.R DATA ROWS.
# DATA is a binary file of doubles, column by column, with the response in the last column.
suppressMessages(library(susieR))
given <- commandArgs(TRUE)
cells <- matrix(readBin(given[1], "double", file.size(given[1]) / 8), as.integer(given[2]))
X <- cells[, -ncol(cells)]
y <- cells[, ncol(cells)]
rm(cells)
times <- NULL
while (NROW(times) < 5 && sum(times[, 1]) < 6) {
  taken <- system.time(suppressMessages(susie(X, y)))
  times <- rbind(times, c(taken[["elapsed"]], taken[["user.self"]] + taken[["sys.self"]]))
}
cat(sprintf('{"seconds": %f, "processor": %f}\n', median(times[, 1]), median(times[, 2])))
