# Time BAS on one problem: Rscript bas.R DATA FORMULA FAMILY PRIOR MODELS SEED.
# MODELS is the number of models to enumerate, or 0 to sample by MCMC.
suppressMessages(library(BAS))
given <- commandArgs(TRUE)
rows <- read.csv(given[1], stringsAsFactors = TRUE)
models <- as.numeric(given[5])
set.seed(as.integer(given[6]))

common <- list(formula = as.formula(given[2]), data = rows, modelprior = beta.binomial(1, 1))
search <- if (models > 0) {
  list(n.models = models, method = "deterministic", force.heredity = FALSE)
} else {
  list(MCMC.iterations = 1e5, method = "MCMC", force.heredity = TRUE)
}
gaussian <- given[3] == "gaussian"
prior <- if (gaussian) {
  list(prior = "hyper-g", alpha = 3)
} else {
  list(family = if (given[3] == "gamma") Gamma("log") else get(given[3])(),
       betaprior = if (given[4] == "bic") bic.prior(nrow(rows)) else CCH(0.5, nrow(rows) / 2, 0))
}
seconds <- system.time(
  fit <- do.call(if (gaussian) "bas.lm" else "bas.glm", c(common, search, prior))
)[["elapsed"]]
pairs <- paste0('"', fit$namesx[-1], '": ', format(fit$probne0[-1], digits = 12), collapse = ", ")
cat(sprintf('{"seconds": %f, "inclusion": {%s}}\n', seconds, pairs))
