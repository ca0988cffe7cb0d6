# NIMBLE's reversible jump. It compiles once, and runs a chain for each line of its input.
suppressMessages(library(nimble))
nimbleOptions(verbose = FALSE, MCMCprogressBar = FALSE)
settings <- as.list(commandArgs(trailingOnly = TRUE))
names(settings) <- c("family", "rate", "scale")
settings[-1] <- lapply(settings[-1], as.numeric)
data <- unname(as.matrix(read.table("data")))
p <- ncol(data) - 1
start <- list(alpha = 0, beta = numeric(p), include = numeric(p))
cpu <- function() sum(proc.time()[1:2])

# One node for all rows. With a node for each, 500 jump samplers take many minutes to build.
dresponse <- nimbleFunction(
  run = function(x = double(1), eta = double(1), is_logistic = double(), log = integer(0, default = 0)) {
    returnType(double())
    total <- sum(x * eta)  # but for a constant
    if (is_logistic > 0) total <- total - sum(log(1 + exp(eta))) else total <- total - sum(exp(eta))
    if (log) return(total) else return(exp(total))
  }
)

code <- nimbleCode({
  alpha ~ dnorm(0, sd = 1.5)
  for (j in 1:p) {
    include[j] ~ dbern(rate)
    beta[j] ~ dnorm(0, sd = 1.5)
  }
  eta[1:n] <- alpha + (X[1:n, 1:p] %*% (include[1:p] * beta[1:p]))[, 1]
  y[1:n] ~ dresponse(eta[1:n], is_logistic)
})
model <- nimbleModel(code,
  constants = list(n = nrow(data), p = p, rate = settings$rate,
                   is_logistic = as.numeric(settings$family == "logistic")),
  data = list(y = data[, 1]),
  inits = c(start, list(X = data[, -1]))
)
steps <- configureMCMC(model, monitors = c("include", "alpha"), useConjugacy = FALSE, print = FALSE)
configureRJ(steps, "beta", indicatorNodes = "include", control = list(scale = settings$scale))
compiled <- compileNimble(model, buildMCMC(steps))
chain <- compiled[[2]]

requests <- file("stdin", "r")
while (length(request <- scan(requests, nlines = 1, quiet = TRUE))) {  # seed, warm-up, draws
  set.seed(request[1])
  compiled[[1]]$setInits(start)
  began <- cpu()
  chain$run(request[2])
  tuned <- cpu()
  chain$run(request[3], reset = FALSE, resetMV = TRUE)
  seconds <- c(tuned - began, cpu() - tuned)
  draws <- as.matrix(chain$mvSamples)[, c("alpha", sprintf("include[%d]", 1:p))]
  write.table(draws, "draws", row.names = FALSE, col.names = FALSE)
  cat(seconds, "\n")
  flush(stdout())
}
