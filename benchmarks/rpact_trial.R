# Answers each line on standard input with the mean seconds of one trial that rpact simulates.
suppressPackageStartupMessages(library(rpact))
events <- c(120, 240, 350)
design <- getDesignGroupSequential(
  informationRates = events / 350, typeOfDesign = "asOF", alpha = 0.025
)
trials <- 2000
requests <- file("stdin", "r")
while (length(readLines(requests, 1)) > 0) {
  start <- Sys.time()
  getSimulationSurvival(
    design,
    median2 = 12, hazardRatio = 0.7, directionUpper = FALSE, accrualTime = c(0, 18),
    maxNumberOfSubjects = 500, plannedEvents = events, maxNumberOfIterations = trials, seed = 1
  )
  cat(as.numeric(Sys.time() - start, units = "secs") / trials, "\n")
  flush(stdout())
}
