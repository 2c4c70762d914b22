"""Data that follow time: series, tables by region, and stacks of rasters."""
