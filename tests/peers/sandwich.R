source("common.R")
begin("sandwich")
effects <- function(fit) c(coef(fit)[2:3], sqrt(diag(vcovHC(fit, "HC2")))[2:3])
say("unadjusted", effects(lm(y ~ arm, trial)))
say("ancova", effects(lm(y ~ arm + x + sex, trial)))
logistic <- glm(response ~ arm + x + sex, binomial, trial)
say("standardized", lapply(levels(trial$arm), function(k) mean(predict(logistic, transform(trial, arm = k), "response"))))

poisson <- glm(response ~ arm + offset(log(time)), poisson, trial, epsilon = 1e-12)
patients <- table(trial$arm)[trial$arm]
say("rate_ratio", c(coef(poisson)[2:3], sqrt(diag(vcovHC(poisson, omega = residuals(poisson, "response")^2 * as.vector(patients / (patients - 1)))))[2:3]))
