# Fits the toenail example with lme4's adaptive quadrature, and prints the CPU seconds and the intercept.
suppressMessages(library(lme4))
seconds <- system.time({
  data <- read.csv(commandArgs(TRUE)[1])
  fit <- glmer(DV ~ TRT * TIME + (1 | ID), data, binomial, nAGQ = 25)
  vcov(fit)
})
cat(seconds[["user.self"]] + seconds[["sys.self"]], fixef(fit)[[1]])
