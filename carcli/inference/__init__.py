"""Design variance, contrasts, Dunnett's test and the closed combination test."""
