# Answers each line on standard input with the mean seconds of one coxph.fit call on the trials.
library(survival)
data <- read.csv(commandArgs(trailingOnly = TRUE)[1])
trials <- lapply(split(data, data$trial), function(trial) {
  list(x = as.matrix(trial[c("w1", "w2")]), y = Surv(trial$time, trial$event))
})
control <- coxph.control()
requests <- file("stdin", "r")
while (length(readLines(requests, 1)) > 0) {
  start <- Sys.time()
  for (trial in trials) {
    coxph.fit(trial$x, trial$y, NULL, NULL, NULL, control, NULL, "breslow", NULL)
  }
  cat(as.numeric(Sys.time() - start, units = "secs") / length(trials), "\n")
  flush(stdout())
}
