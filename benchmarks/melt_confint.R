# Seconds for el_lm and for confint on all the data sets, and then every interval's ends.
arguments <- commandArgs(TRUE)
shape <- as.integer(arguments[2:4])
values <- array(readBin(arguments[1], "double", prod(shape)), shape) # row, column, data set
control <- melt::el_control(nthreads = 1L)
frames <- lapply(seq_len(shape[3]), function(k) setNames(data.frame(values[, , k]), c("a", "b", "y")))
fitting <- system.time(fits <- lapply(frames, function(f) melt::el_lm(y ~ a + b, f, control = control)))
profiling <- system.time(ends <- lapply(fits, function(fit) melt::confint(fit, control = control)))
stacked <- sapply(ends, function(end) c(as(end, "matrix")))
cat(sprintf("%.15g", c(fitting[[3]], profiling[[3]], stacked)), "\n")
