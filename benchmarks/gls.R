# Prints the seconds of one fit by nlme's gls to the wide CSV file that the argument names.
library(nlme)
wide <- read.csv(commandArgs(TRUE)[1])
long <- na.omit(reshape(wide, direction = "long", varying = paste0("v", 1:4), v.names = "value", timevar = "number"))
long <- transform(long[order(long$id, long$number), ], visit = factor(number))
fit <- function() gls(value ~ visit * (arm + x0), long, corSymm(form = ~ number | id), varIdent(form = ~ 1 | visit))
cat(min(replicate(3, system.time(fit())[["elapsed"]])))
