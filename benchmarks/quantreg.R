# Seconds for quantreg's bootstrap of 400 resamples at each level: its default, and preprocessed.
suppressMessages(library(quantreg))
arguments <- commandArgs(trailingOnly = TRUE)
wages <- read.csv(arguments[1], stringsAsFactors = TRUE)
count <- as.integer(arguments[2])
model <- log(wage) ~ education + experience + I(experience^2) + ethnicity + smsa + region + parttime

seconds <- function(method) {
  system.time(for (tau in seq_len(count) / (count + 1)) {
    suppressWarnings(summary(rq(model, tau, wages), se = "boot", R = 400, bsmethod = method))
  })[["elapsed"]]
}
cat(seconds("xy"), seconds("pwxy"), "\n")
