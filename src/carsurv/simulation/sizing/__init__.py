"""The patients, events or follow-up that reach a power."""
