"""Outlines and lines from GIS files, with their coordinate systems."""
