source("common.R")
begin("nlme")

# Three measurements stand for visits. The later ones are missing where the first is high, or for men who survive.
wide <- transform(trial, v1 = sqrt(visits), v2 = ifelse(sex == "M" & died == 0, NA, unit),
                  v3 = ifelse(visits > 5, NA, y), patient = seq_along(y))
long <- na.omit(reshape(wide[c("patient", "arm", "x", "sex", "v1", "v2", "v3")], direction = "long", idvar = "patient",
                        varying = c("v1", "v2", "v3"), v.names = "value", timevar = "number"))
long <- transform(long[order(long$patient, long$number), ], visit = factor(number))
effects <- function(...) {
  fit <- gls(value ~ 0 + visit + visit:arm + visit:x + sex, long, ..., control = glsControl(msTol = 1e-14, tolerance = 1e-12, opt = "optim"))
  coef(fit)[c("visit3:armlow", "visit3:armhigh")]
}
say("unstructured", effects(corSymm(form = ~ number | patient), varIdent(form = ~ 1 | visit)))
say("toeplitz", effects(corARMA(form = ~ number | patient, p = 2)))
say("ar1", effects(corAR1(form = ~ number | patient)))
say("compound_symmetry", effects(corCompSymm(form = ~ 1 | patient)))
