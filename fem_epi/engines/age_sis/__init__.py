"""`age-sis` along the age characteristics, by Strang splitting or by Kim's scheme."""
