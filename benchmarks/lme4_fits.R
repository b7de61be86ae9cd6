# Fit real data sets with lme4: Rscript lme4_fits.R FOLDER. It writes the data and fits.json there.
suppressMessages({library(lme4); library(mlmRev); library(MASS); library(jsonlite)})
data(Oats, Machines, Orthodont, Pixel, package = "nlme")
folder <- commandArgs(TRUE)[1]
cbpp$row <- seq_len(nrow(cbpp))
herds <- "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)"
ticks <- "TICKS ~ factor(YEAR) + cHEIGHT + "
cases <- list(
  c("sleepstudy", "Reaction ~ Days + (Days | Subject)", "gaussian"),
  c("sleepstudy", "Reaction ~ Days + (Days || Subject)", "gaussian"),
  c("Penicillin", "diameter ~ 1 + (1 | plate) + (1 | sample)", "gaussian"),
  c("Pastes", "strength ~ 1 + (1 | batch/cask)", "gaussian"),
  c("Dyestuff2", "Yield ~ 1 + (1 | Batch)", "gaussian"),
  c("cake", "angle ~ recipe + temp + (1 | recipe:replicate)", "gaussian"),
  c("Oats", "yield ~ nitro + Variety + (1 | Block/Variety)", "gaussian"),
  c("Machines", "score ~ Machine + (Machine | Worker)", "gaussian"),
  c("Orthodont", "distance ~ age * Sex + (age | Subject)", "gaussian"),
  c("Pixel", "pixel ~ day + I(day^2) + (day | Dog) + (1 | Dog:Side)", "gaussian"),
  c("Chem97", "score ~ gcsecnt + gender + (1 | lea/school)", "gaussian"),
  c("egsingle", "math ~ year + female + (year | childid) + (year | schoolid)", "gaussian"),
  c("cbpp", herds, "binomial"),
  c("cbpp", herds, "cloglog"),
  c("cbpp", paste(herds, "+ (1 | row)"), "binomial"),
  c("Contraception", "use ~ age + urban + (urban | district)", "binomial"),
  c("Contraception", "use ~ age + urban + (1 | district)", "probit"),
  c("VerbAgg", "r2 ~ Anger + Gender + btype + (1 | id) + (1 | item)", "binomial"),
  c("grouseticks", paste0(ticks, "(1 | LOCATION/BROOD) + (1 | INDEX)"), "poisson"),
  c("Mmmec", "deaths ~ uvb + offset(log(expected)) + (1 | nation/region)", "poisson"),
  c("grouseticks", paste0(ticks, "(1 | BROOD)"), "negative-binomial"),
  c("epil", "y ~ lbase + trt + V4 + (1 | subject)", "negative-binomial"),
  c("Arabidopsis", "total.fruits ~ nutrient + amd + (1 | popu) + (1 | gen)", "negative-binomial")
)
fits <- lapply(cases, function(case) {
  rows <- as.data.frame(lapply(get(case[1]), function(x) if (is.factor(x)) factor(paste(x)) else x))
  write.csv(rows, file.path(folder, paste0(case[1], ".csv")), row.names = FALSE)
  formula <- as.formula(case[2])
  bars <- findbars(formula)
  points <- if (length(bars) == 1 && identical(bars[[1]][[2]], 1)) 25 else 1
  control <- glmerControl(optimizer = "bobyqa", tolPwrss = 1e-10)
  link <- if (case[3] == "binomial") "logit" else case[3]
  fit <- function(f) suppressMessages(suppressWarnings(switch(case[3],
    gaussian = lmer(f, rows, REML = FALSE, control = lmerControl(optimizer = "bobyqa")),
    "negative-binomial" = glmer.nb(f, rows),
    poisson = glmer(f, rows, poisson, nAGQ = points, control = control),
    glmer(f, rows, binomial(link), nAGQ = points, control = control)
  )))
  full <- fit(formula)
  fixed <- attr(terms(nobars(formula)), "term.labels")
  base <- fit(update(formula, paste(c(". ~ .", fixed), collapse = " - ")))
  list(data = case[1], formula = case[2], family = case[3], params = I(unname(fixef(full))),
       bse = I(sqrt(diag(as.matrix(vcov(full))))), gain = c(logLik(full) - logLik(base)),
       sds = I(as.data.frame(VarCorr(full))$sdcor))
})
write_json(fits, file.path(folder, "fits.json"), digits = 6, auto_unbox = TRUE)
