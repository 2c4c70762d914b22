"""The linearisation at the disease-free state: its thresholds and their adjoints."""
