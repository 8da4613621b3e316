"""All that draws patients: replicates, balance and large samples."""
