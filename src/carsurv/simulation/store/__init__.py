"""The replicate files of a study: writing them, and finding and reading what they hold."""
