# Time lme4 on some models: Rscript lme4.R DATA FORMULAS FAMILY. FORMULAS is a file with one a line.
# With one argument, write lme4's InstEval data to that file instead.
suppressMessages(library(lme4))
given <- commandArgs(TRUE)
if (length(given) == 1) {
  write.csv(InstEval, given[1], row.names = FALSE)
  quit()
}
rows <- read.csv(given[1], stringsAsFactors = TRUE)
fit <- function(formula) {
  if (given[3] == "gaussian") lmer(formula, rows, REML = FALSE) else glmer(formula, rows, given[3])
}
formulas <- lapply(readLines(given[2]), as.formula)
seconds <- system.time(
  aic <- suppressWarnings(suppressMessages(sapply(formulas, function(f) AIC(fit(f)))))
)[["elapsed"]]
cat(sprintf('{"seconds": %f, "aic": [%s]}\n', seconds, paste(aic, collapse = ", ")))
