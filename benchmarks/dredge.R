# Run MuMIn's dredge: Rscript dredge.R DATA CALL [SUBSET]. CALL fits the full model to `rows`.
suppressMessages({
  library(MuMIn); library(MASS); library(lme4); library(survival); library(ordinal); library(nnet)
})
given <- commandArgs(TRUE)
rows <- read.csv(given[1], stringsAsFactors = TRUE)
options(na.action = "na.fail")
full <- eval(str2lang(given[2]))
allowed <- if (length(given) > 2) as.expression(str2lang(given[3])) else expression(TRUE)
# dredge would otherwise also try the models without an offset or strata.
fixed <- grep("^(offset|strata)\\(", getAllTerms(full), value = TRUE)
seconds <- system.time(
  models <- suppressWarnings(suppressMessages(dredge(full, fixed = fixed, subset = allowed)))
)[["elapsed"]]
terms <- setdiff(attr(models, "terms"), c(fixed, attr(attr(models, "terms"), "interceptLabel")))
present <- !is.na(as.data.frame(models)[terms])
weights <- as.list(as.numeric(models$weight))
names(weights) <- apply(present, 1, function(is_in) paste(c("1", terms[is_in]), collapse = " + "))
cat(jsonlite::toJSON(list(seconds = seconds, weights = weights), auto_unbox = TRUE, digits = 10), "\n")
