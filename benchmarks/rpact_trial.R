# Answers each line on standard input with the mean seconds of one trial that rpact simulates.
suppressPackageStartupMessages(library(rpact))
given <- as.numeric(commandArgs(trailingOnly = TRUE))
trials <- given[1]
patients <- given[2]
control_median <- given[3]
events <- given[-(1:3)]
design <- getDesignGroupSequential(
  informationRates = events / max(events), typeOfDesign = "asOF", alpha = 0.025
)
requests <- file("stdin", "r")
while (length(readLines(requests, 1)) > 0) {
  start <- Sys.time()
  getSimulationSurvival(
    design,
    median2 = control_median, hazardRatio = 0.7, directionUpper = FALSE, accrualTime = c(0, 18),
    maxNumberOfSubjects = patients, plannedEvents = events, maxNumberOfIterations = trials, seed = 1
  )
  cat(as.numeric(Sys.time() - start, units = "secs") / trials, "\n")
  flush(stdout())
}
