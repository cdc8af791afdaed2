# The least seconds of three fits of verbagg.csv by glmer, with 15 nodes.
suppressMessages(library(lme4))
answers <- read.csv(commandArgs(trailingOnly = TRUE)[1], stringsAsFactors = TRUE)
model <- r2 ~ Anger + Gender + btype + situ + (1 | id)
seconds <- function() {
  system.time(suppressWarnings(glmer(model, answers, binomial, nAGQ = 15)))[["elapsed"]]
}
cat(min(replicate(3, seconds())), "\n")
