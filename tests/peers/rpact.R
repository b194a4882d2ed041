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
  quietly(getAnalysisResults(design, data, intersectionTest = test, normalApproximation = TRUE))
}

two_stages <- getDesignInverseNormal(kMax = 2, informationRates = c(0.4, 1), typeOfDesign = "noEarlyEfficacy")
for (test in c("Dunnett", "Simes", "Bonferroni")) {
  results <- analysed(two_stages, dataset(everyone, c(1, 3)), test)
  closed <- results$.closedTestResults
  z <- min(closed$overallAdjustedTestStatistics[closed$indices[, 2] == 1, 2])
  say(paste0("closed_", tolower(test)), c(pnorm(-z), results$repeatedConfidenceIntervalLowerBounds[2, 2]))
}
