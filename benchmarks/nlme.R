# Fits the oral model of workloads.py with nlme, and prints the seconds and the typical KA, V and CL.
# It has the same starts and error model, and is given analytic derivatives.
suppressMessages(library(nlme))
oral <- deriv(
  ~ 320 / exp(v) * exp(ka) / (exp(ka) - exp(cl - v)) * (exp(-exp(cl - v) * TIME) - exp(-exp(ka) * TIME)),
  c("ka", "v", "cl"), function(ka, v, cl, TIME) NULL
)
seconds <- system.time({
  data <- read.csv(commandArgs(TRUE)[1])
  fit <- nlme(
    DV ~ oral(ka, v, cl, TIME), data,
    fixed = ka + v + cl ~ 1, random = pdDiag(ka + v + cl ~ 1), groups = ~ID, start = log(c(1, 40, 2)),
    weights = varConstProp(sqrt(0.1), sqrt(0.05)), control = nlmeControl(sigma = 1)
  )
})[c("user.self", "sys.self")]
cat(sum(seconds), exp(fixef(fit)))
