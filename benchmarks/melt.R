# Seconds a solve for el_eval and for its bare C++ core, then each matrix's log ratio.
arguments <- commandArgs(TRUE)
shape <- as.integer(arguments[2:4])
values <- array(readBin(arguments[1], "double", prod(shape)), shape)
matrices <- lapply(seq_len(shape[3]), function(k) values[, , k])
control <- melt::el_control() # built once: by default it costs more than a small solve
passes <- ceiling(3e6 / prod(shape))
best <- function(solve) {
  once <- function(...) system.time(for (pass in 1:passes) for (G in matrices) solve(G))[[3]]
  min(sapply(1:3, once)) / passes / shape[3]
}
whole <- function(G) melt::el_eval(G, control = control)
core <- function(G) melt:::compute_generic_EL(G, 25L, 1e-6, NULL, numeric(0))
ratios <- sapply(matrices, function(G) -whole(G)$statistic / 2)
cat(sprintf("%.15g", c(best(whole), best(core), ratios)), "\n")
