source("common.R")
begin("MASS")

precisely <- glm.control(epsilon = 1e-13, maxit = 200)
of_arms <- function(fit) summary(fit)$coefficients[c("armlow", "armhigh"), 1:2]
say("linear", summary(lm(y ~ arm + x + sex, trial))$coefficients[2:3, c(1, 2, 4)])
say("logistic", of_arms(glm(response ~ arm + x + sex, binomial, trial, control = precisely)))
say("poisson", of_arms(glm(visits ~ arm + x + sex + offset(log(years)), poisson, trial, control = precisely)))
say("negative_binomial", of_arms(glm.nb(visits ~ arm + x + sex + offset(log(years)), trial, control = precisely)))
grade <- factor(pmin(pmax(floor(trial$y), -1), 2))
say("proportional_odds", of_arms(polr(grade ~ arm + x + sex, trial, Hess = TRUE, control = list(reltol = 1e-15))))

tables <- with(pair, table(arm, response, sex))
common <- mantelhaen.test(tables, correct = FALSE)
say("mantel_haenszel", c(common$estimate, common$conf.int, common$p.value))
counts <- with(subset(pair, arm == "placebo" | sex == "F"), table(arm, response))
say("fisher", c(fisher.test(counts)$p.value, fisher.test(counts, alternative = "greater")$p.value))
