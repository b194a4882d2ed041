source("common.R")
begin("rpact")
# The column `unit` has a standard deviation of 1 in every group, so that pooling variances changes nothing.
dataset <- function(rows, stages) {
  by_stage <- function(name, summary) sapply(stages, function(s) {
    values <- rows$unit[rows$stage == s & rows$arm == name]
    if (length(values)) summary(values) else NA
  })
  columns <- list()
  for (k in 1:3) {
    name <- c("low", "high", "placebo")[k]
    columns[paste0(c("n", "means", "stDevs"), k)] <- lapply(c(length, mean, sd), by_stage, name = name)
  }
  do.call(getDataset, columns)
}
analysed <- function(design, data, test) {
  quietly(getAnalysisResults(design, data, intersectionTest = test, normalApproximation = TRUE, tolerance = 1e-9))
}

two_stages <- getDesignInverseNormal(kMax = 2, informationRates = c(0.4, 1), typeOfDesign = "noEarlyEfficacy")
for (test in c("Dunnett", "Simes", "Bonferroni")) {
  results <- analysed(two_stages, dataset(everyone, c(1, 3)), test)
  closed <- results$.closedTestResults
  z <- min(closed$overallAdjustedTestStatistics[closed$indices[, 2] == 1, 2])
  say(paste0("closed_", tolower(test)), c(pnorm(-z), results$repeatedConfidenceIntervalLowerBounds[2, 2]))
}

# Boundaries, and the stage-wise inference of a trial whose z is 1.4 at its first look and 2.9 at its second.
rates <- c(0.3, 0.55, 1)
designs <- list(
  obrien_fleming = getDesignGroupSequential(informationRates = rates, typeOfDesign = "asOF"),
  pocock = getDesignGroupSequential(informationRates = rates, typeOfDesign = "asP"),
  spent = getDesignGroupSequential(informationRates = rates, typeOfDesign = "asUser", userAlphaSpending = c(0.001, 0.01, 0.025))
)
for (name in names(designs)) say(paste0("boundaries_", name), designs[[name]]$criticalValues)

looks <- function(z) {
  n <- round(100 * rates[seq_along(z)])
  same <- rep(1, length(z))
  getDataset(overallN1 = n, overallN2 = n, overallMeans1 = z * sqrt(2 / n), overallMeans2 = 0 * same, overallStDevs1 = same, overallStDevs2 = same)
}
stopped <- quietly(getAnalysisResults(designs$obrien_fleming, looks(c(1.4, 2.9)), normalApproximation = TRUE))
say("after_stopping", lapply(c("finalPValues", "medianUnbiasedEstimates", "finalConfidenceIntervalLowerBounds", "finalConfidenceIntervalUpperBounds"), function(name) stopped[[name]][2]))
going_on <- quietly(getAnalysisResults(designs$obrien_fleming, looks(1.4), normalApproximation = TRUE, nPlanned = c(50, 90)))
say("conditional_power_at_a_look", going_on$conditionalPower[3])

three_stages <- getDesignInverseNormal(informationRates = rates, typeOfDesign = "asOF")
for (test in c("Dunnett", "Simes")) {
  results <- analysed(three_stages, dataset(everyone, 1:3), test)
  say(paste0("repeated_", tolower(test)), c(min(results$repeatedPValues[2, ]), max(results$repeatedConfidenceIntervalLowerBounds[2, ])))
}
interim <- quietly(getAnalysisResults(three_stages, dataset(everyone, 1), normalApproximation = TRUE, nPlanned = c(50, 90)))
say("conditional_power_at_a_stage", interim$conditionalPower[2, 3])

say("boundaries_hwang_shih_decani", getDesignGroupSequential(informationRates = rates, typeOfDesign = "asHSD", gammaA = -2)$criticalValues)
say("boundaries_two_sided", getDesignGroupSequential(informationRates = rates, typeOfDesign = "asP", sided = 2, alpha = 0.05)$criticalValues)
say("futility_by_spending", getDesignGroupSequential(informationRates = rates, typeOfDesign = "asOF", typeBetaSpending = "bsP", beta = 0.2, bindingFutility = FALSE, tolerance = 1e-10)$futilityBounds)

# Sizes before rounding, for 85% power at a one-sided 2.5%, over a grid of designs and ratios.
sized <- list(
  fixed = getDesignGroupSequential(kMax = 1, beta = 0.15),
  pocock = getDesignGroupSequential(informationRates = rates, typeOfDesign = "asP", beta = 0.15),
  futility = getDesignGroupSequential(informationRates = rates, typeOfDesign = "asOF", beta = 0.15, futilityBounds = qnorm(1 - c(0.6, 0.3)))
)
for (name in names(sized)) for (ratio in 1:2) {
  size <- function(get, ...) get(sized[[name]], allocationRatioPlanned = ratio, ...)
  survival <- function(...) size(getSampleSizeSurvival, median2 = 12, dropoutRate1 = 0.1, dropoutRate2 = 0.1, dropoutTime = 12, accrualTime = c(0, 18), ...)
  last <- function(plan) tail(as.vector(plan$numberOfSubjects), 1)
  by_follow_up <- survival(hazardRatio = 0.7, followUpTime = 10)
  say(paste0("sizes_", name, "_", ratio), c(
    last(size(getSampleSizeMeans, alternative = 3, stDev = 8, normalApproximation = FALSE)),
    last(size(getSampleSizeMeans, alternative = 0, thetaH0 = -2, stDev = 8, normalApproximation = FALSE)),
    last(size(getSampleSizeRates, pi1 = 0.4, pi2 = 0.25)),
    last(size(getSampleSizeRates, pi1 = 0.8, pi2 = 0.82, thetaH0 = -0.12)),
    last(size(getSampleSizeRates, pi1 = 0.6, pi2 = 0.6, thetaH0 = 0.8, riskRatio = TRUE)),
    last(by_follow_up),
    tail(as.vector(by_follow_up$eventsPerStage), 1)
  ))
}
plan <- getSampleSizeSurvival(sized$pocock, median2 = 12, hazardRatio = 0.7, accrualTime = c(0, 18), followUpTime = 10)
say("effects_at_boundaries", plan$criticalValuesEffectScale)
say("t_test_sizes", sapply(c(0.3, 1, 2.5), function(delta) 2 * power.t.test(delta = delta, power = 0.85, tol = 1e-10)$n))
say("t_test_powers", sapply(c(3, 10, 40), function(n) power.t.test(n = n, delta = 0.8)$power))
