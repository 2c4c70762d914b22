"""Expressions as the user writes them, and formulas that can be differentiated and compiled."""
