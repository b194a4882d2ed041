# Each script prints its package's version, then lines of name,value. They run in this folder, on simulated data.
everyone <- read.csv("simulated.csv")
everyone$arm <- factor(everyone$arm, c("placebo", "low", "high"))
trial <- subset(everyone, stage == 1)
pair <- droplevels(subset(trial, arm != "low"))

begin <- function(package) {
  suppressMessages(library(package, character.only = TRUE))
  cat("#", package, as.character(packageVersion(package)), "\n")
}
say <- function(name, values) cat(name, sprintf("%.12g", unlist(values)), sep = ",", fill = 1e4)
quietly <- function(expression) {
  capture.output(value <- suppressMessages(expression))
  value
}
