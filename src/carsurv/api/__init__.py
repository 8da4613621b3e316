"""Studies, single trials and sizes in this process. The commands share the last two."""
