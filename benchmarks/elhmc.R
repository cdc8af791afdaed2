# Seconds, then the draws by column, of EL-HMC on a linear regression with a flat prior.
arguments <- commandArgs(TRUE)
table <- as.matrix(read.csv(arguments[1], header = FALSE))
x <- table[, -1]
y <- table[, 1]
slopes <- array(-apply(x, 1, tcrossprod), c(ncol(x), ncol(x), nrow(x)))
set.seed(0)
seconds <- system.time(run <- elhmc::ELHMC(
  unname(qr.solve(x, y)), table,
  FUN = function(params, X) x * c(y - x %*% params), DFUN = function(params, X) slopes,
  prior = function(x) 0, dprior = function(x) 0 * x, n.samples = as.integer(arguments[2]),
  lf.steps = as.integer(arguments[3]), epsilon = as.numeric(arguments[4]), print.interval = 0
))[[3]]
cat("\n", seconds, run$samples, "\n")
