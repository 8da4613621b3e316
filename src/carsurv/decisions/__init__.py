"""Statistics to decisions, for a batch of simulated trials or one real trial."""
