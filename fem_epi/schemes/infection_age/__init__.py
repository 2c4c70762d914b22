"""`infection-age`, by cohorts of those infected at about the same time."""
