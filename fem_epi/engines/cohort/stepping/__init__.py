"""One step in time of all the cohorts."""
