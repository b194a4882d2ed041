source("common.R")
begin("mmrm")

# So few patients that Kenward and Roger's adjustment matters. Three measurements stand for visits.
few <- subset(pair, ave(y, arm, FUN = seq_along) <= 18)
wide <- transform(few, v1 = sqrt(visits), v2 = ifelse(time > 14, NA, unit),
                  v3 = ifelse(visits > 4, NA, y), patient = factor(seq_along(y)))
visits <- c("v1", "v2", "v3")
long <- reshape(wide[c("patient", "arm", "x", visits)], direction = "long", idvar = "patient", varying = visits,
                v.names = "value", timevar = "visit")
long <- transform(long[order(long$patient, long$visit), ], visit = factor(visit), centred = x - mean(x))

tight <- function(...) mmrm_control(..., optimizer = "BFGS", optimizer_control = list(reltol = 1e-16, maxit = 5000))
fitted_with <- function(covariance, slopes = "visit:centred", vcov = "Kenward-Roger-Linear", method = "Kenward-Roger") {
  formula <- as.formula(paste("value ~ 0 + visit + visit:arm +", slopes, "+", covariance))
  mmrm(formula, long, control = tight(method = method, vcov = vcov))
}
tested <- function(fit, term) unlist(df_1d(fit, as.numeric(names(coef(fit)) == term))[c("est", "se", "df")])

structures <- c(unstructured = "us", toeplitz = "toep", ar1 = "ar1", compound_symmetry = "cs")
for (name in names(structures)) {
  covariance <- paste0(structures[name], "(visit | patient)")
  say(paste("Kenward-Roger", name), tested(fitted_with(covariance), "visit3:armhigh"))
  empirical <- fitted_with(covariance, vcov = "Empirical", method = "Satterthwaite")
  say(paste("sandwich", name), tested(empirical, "visit3:armhigh")["se"])
}
fit <- fitted_with("us(visit | patient)")
limits <- function(test) test["est"] + c(-1, 1) * qt(0.975, test["df"]) * test["se"]
say("Kenward-Roger at the second visit", limits(tested(fit, "visit2:armhigh")))
say("Kenward-Roger for a mean", limits(tested(fit, "visit3")))

# With a model for each arm, the covariate's mean adds its variance times the squared gap between the slopes.
by_arm <- fitted_with("us(visit | arm / patient)", "visit:centred + visit:arm:centred")
effect <- tested(by_arm, "visit3:armhigh")
effect["se"] <- sqrt(effect["se"]^2 + coef(by_arm)["visit3:armhigh:centred"]^2 * sum((wide$x - mean(wide$x))^2) / 36^2)
say("Kenward-Roger by arm", effect)

# Wolbers et al.'s conditional means, one patient at a time. The event follows the last observed visit.
Sigma <- VarCorr(fit)
means_in <- function(arm, x) {
  b <- function(suffix) coef(fit)[paste0("visit", 1:3, suffix)]
  b("") + (arm == "high") * b(":armhigh") + (x - mean(wide$x)) * b(":centred")
}
completed <- function(i, assume) {
  y <- unlist(wide[i, visits])
  if (!is.na(y[3])) return(y[3])
  seen <- which(!is.na(y))
  last <- max(seen)
  own <- means_in(wide$arm[i], wide$x[i])
  reference <- means_in("placebo", wide$x[i])
  assumed <- switch(assume, mar = own, copy_reference = reference,
                    jump_to_reference = ifelse(1:3 > last, reference, own),
                    copy_increments = ifelse(1:3 > last, reference + own[last] - reference[last], own))
  assumed[3] + Sigma[3, seen] %*% solve(Sigma[seen, seen], y[seen] - assumed[seen])
}
for (assume in c("mar", "jump_to_reference", "copy_reference", "copy_increments")) {
  wide$completed <- sapply(1:36, completed, assume)
  say(paste("imputed", assume), coef(lm(completed ~ arm + x, wide))["armhigh"])
}
