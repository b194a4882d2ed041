# Prints rpact's seconds for each trial of Yi and Xia's Example 1, from arm-level rates: it simulates no patients.
suppressMessages(library(rpact))
design <- getDesignFisher(kMax = 2, alpha = 0.05)
elapsed <- function(trials) {
  system.time(getSimulationMultiArmRates(
    design, activeArms = 2, typeOfShape = "userDefined", effectMatrix = matrix(c(0.40, 0.41), 1), piControl = 0.36,
    intersectionTest = "Dunnett", typeOfSelection = "best", plannedSubjects = c(140, 390),
    maxNumberOfIterations = trials, seed = 1
  ))[["elapsed"]]
}
invisible(elapsed(200))
cat(min(replicate(3, elapsed(2200) - elapsed(200))) / 2000)
