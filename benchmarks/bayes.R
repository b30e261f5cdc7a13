# The model and priors of controlfiles/theo_bayes.ctl in JAGS. Usage: Rscript bayes.R DATA DRAWS OUTPUT
suppressMessages(library(rjags))
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[1])
code <- "model {
  for (j in 1:length(y)) {
    y[j] ~ dnorm(320 / V[id[j]] * KA[id[j]] / (KA[id[j]] - K[id[j]]) *
                 (exp(-K[id[j]] * time[j]) - exp(-KA[id[j]] * time[j])), precision)
  }
  for (i in 1:n) {
    phi[i, 1:3] ~ dmnorm(theta, inverse)
    KA[i] <- exp(phi[i, 1])
    V[i] <- exp(phi[i, 2])
    K[i] <- exp(phi[i, 3])
  }
  theta ~ dmnorm(centre, identity)
  inverse ~ dwish(scale, 4)
  omega <- inverse(inverse)
  precision ~ dgamma(1, 0.5)
  sigma <- 1 / precision
}"
centre <- c(0.5, 3.5, -2.5)
id <- match(rows$ID, unique(rows$ID))
data <- list(y = rows$DV, time = rows$TIME, id = id, n = max(id), centre = centre, identity = diag(3),
             scale = diag(c(1.2, 0.2, 0.2)))
starts <- lapply(1:4, function(chain) list(phi = matrix(centre, max(id), 3, byrow = TRUE),
                                           .RNG.name = "base::Mersenne-Twister", .RNG.seed = chain))
used <- system.time({
  model <- jags.model(textConnection(code), data, starts, n.chains = 4, n.adapt = 1000, quiet = TRUE)
  update(model, 1000, progress.bar = "none")
  draws <- coda.samples(model, c("theta", "sigma", "omega"), as.integer(arguments[2]) / 4,
                        progress.bar = "none")
})
write.csv(as.matrix(draws), arguments[3], row.names = FALSE)
cat(used[["user.self"]] + used[["sys.self"]], "\n")
