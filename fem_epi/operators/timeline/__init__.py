"""The jumps, peaks and periods of rates in age and time, and their means over steps."""
