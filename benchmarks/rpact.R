# Prints rpact's seconds for each simulated trial of the design that the argument names.
suppressMessages(library(rpact))

# Yi and Xia's Example 1, from arm-level rates: it simulates no patients.
seamless <- function(rates, first_stage) function(trials) getSimulationMultiArmRates(
  getDesignFisher(kMax = 2, alpha = 0.05), activeArms = length(rates), typeOfShape = "userDefined",
  effectMatrix = matrix(rates, 1), piControl = 0.36, intersectionTest = "Dunnett", typeOfSelection = "best",
  plannedSubjects = first_stage + c(0, 250), maxNumberOfIterations = trials, seed = 1
)
event_driven <- function(trials) getSimulationSurvival(
  getDesignGroupSequential(kMax = 3, typeOfDesign = "asOF"), lambda2 = 0.05, hazardRatio = 0.75,
  directionUpper = FALSE, plannedEvents = c(130, 260, 390), accrualTime = c(0, 24), maxNumberOfSubjects = 600,
  maxNumberOfIterations = trials, seed = 1
)

name <- commandArgs(TRUE)[1]
simulate <- switch(name, two_doses = seamless(c(0.40, 0.41), 140), seven_doses = seamless(seq(0.37, 0.41, length.out = 7), 52), event_driven)
trials <- if (name == "seven_doses") 200 else 2000
elapsed <- function(count) system.time(simulate(count))[["elapsed"]]
invisible(elapsed(20))
cat((min(replicate(3, elapsed(20 + trials))) - min(replicate(3, elapsed(20)))) / trials)
