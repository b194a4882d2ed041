source("common.R")
begin("multcomp")
# With a variance of its own for each arm, and normal quantiles.
by_arm <- diag(tapply(trial$y, trial$arm, var) / table(trial$arm))
dunnett <- glht(parm(c(tapply(trial$y, trial$arm, mean)), by_arm), contrMat(table(trial$arm), "Dunnett"))
say("dunnett_p", summary(dunnett)$test$pvalues)
say("dunnett_limits", confint(dunnett, calpha = adjusted_calpha(ptol = 1e-8))$confint[, c("lwr", "upr")])
