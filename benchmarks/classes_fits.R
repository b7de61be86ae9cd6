# Fit real data sets with clm, clmm, multinom, coxph, survfit and clogit: Rscript classes_fits.R FOLDER.
# It writes the data and fits.json there.
suppressMessages({library(ordinal); library(nnet); library(survival); library(MASS); library(jsonlite)})
data(Womenlf, WVS, BEPS, Chile, package = "carData")
folder <- commandArgs(TRUE)[1]
housing <- housing[rep(seq_len(nrow(housing)), housing$Freq), ]
nafld <- nafld1[1:4000, ]
choices <- logan[rep(seq_len(nrow(logan)), 5), ]
choices$id <- rep(seq_len(nrow(logan)), 5)
choices$option <- rep(levels(logan$occupation), each = nrow(logan))
choices$case <- 1 * (choices$occupation == choices$option)
cases <- list(
  c("wine", "rating ~ temp + contact", "ordinal"),
  c("wine", "rating ~ temp + contact + (1 | judge)", "ordinal"),
  c("wine", "rating ~ temp + contact + (1 | judge)", "ordinal-probit"),
  c("soup", "SURENESS ~ PROD + GENDER + AGEGROUP", "ordinal-probit"),
  c("soup", "SURENESS ~ PROD + (1 | RESP) + (1 | PRODID)", "ordinal"),
  c("soup", "SURENESS ~ PROD + (PROD | RESP)", "ordinal-probit"),
  c("housing", "Sat ~ Infl + Type + Cont", "ordinal"),
  c("WVS", "poverty ~ religion + degree + country + age + offset(age / 100)", "ordinal"),
  c("BEPS", "Europe ~ age + gender + Blair + Hague", "ordinal-probit"),
  c("Womenlf", "partic ~ hincome + children", "multinomial"),
  c("BEPS", "vote ~ age + gender + Blair + Hague + Kennedy + Europe", "multinomial"),
  c("Chile", "vote ~ region + sex + age + statusquo", "multinomial"),
  c("housing", "Type ~ Infl + Cont", "multinomial"),
  c("heart", "Surv(start, stop, event) ~ age + surgery + transplant", "cox"),
  c("cgd", "Surv(tstart, tstop, status) ~ treat + age + steroids + strata(hos.cat)", "cox"),
  c("bladder2", "Surv(start, stop, event) ~ rx + number + size + strata(enum)", "cox"),
  c("nafld", "Surv(age, age + futime / 365, status) ~ male + bmi", "cox"),
  c("veteran", "Surv(time, status) ~ karno + celltype", "cox"),
  c("infert", "case ~ spontaneous + induced + strata(stratum)", "binomial"),
  c("infert", "case ~ spontaneous + induced + strata(parity)", "binomial"),
  c("choices", "case ~ option + I((option == 'professional') * education) + strata(id)", "binomial"),
  c("bacteria", "I(1 * (y == '_y')) ~ week + strata(ID)", "binomial")
)
fits <- lapply(cases, function(case) {
  formula <- as.formula(case[2])
  rows <- na.omit(get(case[1])[all.vars(formula)])
  if (startsWith(case[3], "ordinal")) rows[[1]] <- as.integer(rows[[1]])
  rows[] <- lapply(rows, function(x) if (is.factor(x)) factor(paste0("_", x)) else x)
  write.csv(rows, path <- tempfile(tmpdir = folder), row.names = FALSE)
  if (startsWith(case[3], "ordinal")) rows[[1]] <- factor(rows[[1]])
  link <- if (case[3] == "ordinal") "logit" else "probit"
  bars <- lengths(regmatches(case[2], gregexpr("|", case[2], fixed = TRUE)))
  points <- if (bars == 1 && grepl("(1 |", case[2], fixed = TRUE)) 20 else 1
  fit <- function(f) switch(case[3],
    multinomial = multinom(f, rows, trace = FALSE, reltol = 1e-14, maxit = 1000, Hess = TRUE),
    cox = coxph(f, rows, model = TRUE),
    binomial = clogit(f, rows),
    if (bars) clmm(f, rows, link = link, nAGQ = points) else clm(f, data = rows, link = link)
  )
  full <- fit(formula)
  labels <- attr(terms(formula), "term.labels")
  out <- list(data = case[1], path = path, formula = case[2], family = case[3])
  if (inherits(full, "coxph")) {
    out$gain <- diff(full$loglik)
  } else {
    free <- labels[!grepl("|", labels, fixed = TRUE)]
    out$gain <- c(logLik(full) - logLik(fit(update(formula, paste(c(". ~ .", free), collapse = " - ")))))
  }
  params <- c(t(coef(full)))
  slopes <- seq_along(params) > length(full$alpha)
  out$params <- I(unname(params[slopes]))
  out$bse <- I(unname(sqrt(diag(vcov(full)))[seq_along(params)][slopes]))
  out$thresholds <- I(unname(params[!slopes]))
  if (case[3] == "cox") {
    out$times <- unname(quantile(full$y[full$y[, "status"] == 1, ncol(full$y) - 1], c(0.25, 0.5)))
    curve <- summary(survfit(full, rows[1, ], conf.type = "log-log"), out$times, extend = TRUE)
    out$curve <- cbind(curve$surv, curve$lower, curve$upper)
  }
  out
})
write_json(fits, file.path(folder, "fits.json"), digits = 8, auto_unbox = TRUE)
