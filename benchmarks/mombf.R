# Time mombf's enumeration of one problem: Rscript mombf.R DATA FORMULA FAMILY.
suppressMessages(library(mombf))
given <- commandArgs(TRUE)
rows <- read.csv(given[1], stringsAsFactors = TRUE)
formula <- as.formula(given[2])
X <- model.matrix(formula, rows)
y <- model.response(model.frame(formula, rows))
if (is.factor(y)) y <- as.numeric(y) - 1

seconds <- system.time(
  fit <- modelSelection(
    y, X, family = given[3], method = "Laplace", enumerate = TRUE, verbose = FALSE,
    includevars = seq_len(ncol(X)) == 1, priorCoef = zellnerprior(taustd = 1),
    priorDelta = modelbbprior(1, 1)
  )
)[["elapsed"]]
cat(sprintf('{"seconds": %f, "models": %d}\n', seconds, nrow(fit$models)))
