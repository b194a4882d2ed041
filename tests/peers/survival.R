source("common.R")
begin("survival")
signed <- function(test) sign(sum(as.matrix(test$obs)[2, ] - as.matrix(test$exp)[2, ])) * sqrt(test$chisq)
say("log_rank", signed(survdiff(Surv(time, died) ~ arm, pair)))
say("stratified_log_rank", signed(survdiff(Surv(time, died) ~ arm + strata(sex), pair)))
fit <- coxph(Surv(time, died) ~ arm, pair, ties = "breslow")
say("hazard_ratio", c(coef(fit), sqrt(vcov(fit))))

covariate <- coef(coxph(Surv(time, died) ~ x, pair, ties = "breslow"))
at_null <- coxph(Surv(time, died) ~ arm + x, pair, ties = "breslow", init = c(0, covariate), iter.max = 0)
scores <- residuals(at_null, "score")[, 1]
say("cox_score", sum(scores) / sqrt(sum(scores^2)))

curves <- survfit(Surv(time, died) ~ arm, trial, conf.type = "log-log")
say("survival", summary(curves, times = 10)[c("surv", "std.err")])
say("restricted_mean", summary(curves, rmean = 10)$table[, c("rmean", "se(rmean)")])

medians <- quantile(curves, 0.5)
reversed <- quantile(survfit(Surv(time, 1 - died) ~ arm, trial), 0.5)
say("medians", c(medians$quantile, medians$lower, medians$upper, reversed$quantile))

fit <- coxph(Surv(time, died) ~ arm + x + strata(sex), trial)
say("cox", c(coef(fit)[1:2], sqrt(diag(vcov(fit)))[1:2]))
say("cox_sandwich", sqrt(diag(vcov(update(fit, robust = TRUE))))[1:2])
say("cox_breslow", coef(update(fit, ties = "breslow"))[1:2])
say("proportional_hazards", cox.zph(fit)$table[, "chisq"])

cause <- factor(trial$died * (1 + (trial$visits > 3)), 0:2)
incidence <- summary(survfit(Surv(time, cause) ~ arm, trial), times = 10)
say("incidence", c(incidence$pstate[, 2], incidence$std.err[, 2]))
