"""One column as numbers, dates, times or categories."""
