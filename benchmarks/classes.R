# Time clm or multinom on some models: Rscript classes.R DATA FORMULAS FAMILY.
# FORMULAS is a file with one a line.
suppressMessages({library(ordinal); library(nnet)})
given <- commandArgs(TRUE)
rows <- read.csv(given[1], stringsAsFactors = TRUE)
rows$y <- factor(rows$y)
fit <- function(f) if (given[3] == "ordinal") clm(f, data = rows) else multinom(f, rows, trace = FALSE)
formulas <- lapply(readLines(given[2]), as.formula)
cat(sprintf('{"seconds": %f}\n', system.time(lapply(formulas, fit))[["elapsed"]]))
