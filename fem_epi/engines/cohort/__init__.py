"""`compartments` with host age, by cohorts along the characteristics."""
