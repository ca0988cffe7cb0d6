# One chain of BMS. With `stride` above 0, a hook writes down every stride-th model.
settings <- as.list(commandArgs(trailingOnly = TRUE))
names(settings) <- c("sampler", "seed", "burn", "iter", "stride", "g", "size")
settings[-1] <- lapply(settings[-1], as.numeric)
data <- as.matrix(read.table("data"))
cpu <- function() sum(proc.time()[1:2])

# bms() seeds itself from the time of day just before its loop. Shadowing that one call makes the
# chain repeatable, and marks the end of the set-up.
bms <- BMS::bms
environment(bms) <- list2env(parent = asNamespace("BMS"), list(set.seed = function(...) {
  base::set.seed(settings$seed)
  setup <<- cpu()
}))
bms <- compiler::cmpfun(bms)  # a new environment drops the byte code

sampler <- settings$sampler
if (settings$stride > 0) {
  propose <- switch(sampler, bd = BMS:::.fls.samp, rev.jump = BMS:::.rev.jump)
  models <- file("models", "w")
  count <- -settings$burn
  sampler <- function(molddraw, ...) {
    count <<- count + 1
    if (count > 0 && count %% settings$stride == 0) cat(which(molddraw == 1), "\n", file = models)
    propose(molddraw = molddraw, ...)
  }
}

set.seed(settings$seed)  # for its random start
fit <- bms(data, burn = settings$burn, iter = settings$iter, mcmc = sampler, g = settings$g,
           mprior = "fixed", mprior.size = settings$size,
           nmodel = 0, g.stats = FALSE, user.int = FALSE)
cat(cpu() - setup, fit$info$inccount, "\n")
cat(readLines("/proc/self/status"), sep = "\n")
if (settings$stride > 0) close(models)
