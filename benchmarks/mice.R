# Impute 100 times with mice and pool one model: Rscript mice.R DATA FORMULA FAMILY.
suppressMessages({library(mice); library(survival)})
given <- commandArgs(TRUE)
rows <- read.csv(given[1], stringsAsFactors = TRUE)
formula <- as.formula(given[2])
if (given[3] == "cox") {  # As White and Royston advise, the cumulative hazard stands for the time.
  rows$hazard <- nelsonaalen(rows, time, death)
}
predictors <- make.predictorMatrix(rows)
predictors[, colnames(predictors) == "time"] <- 0
seconds <- system.time(
  imputed <- mice(rows, m = 100, predictorMatrix = predictors, printFlag = FALSE, seed = 1)
)[["elapsed"]]
fit <- function(d) if (given[3] == "cox") coxph(formula, d) else glm(formula, given[3], d)
pooled <- summary(pool(lapply(complete(imputed, "all"), fit)))
listed <- function(x) paste(x, collapse = ", ")
cat(sprintf(
  '{"seconds": %f, "estimate": [%s], "error": [%s]}\n',
  seconds, listed(pooled$estimate), listed(pooled$std.error)
))
