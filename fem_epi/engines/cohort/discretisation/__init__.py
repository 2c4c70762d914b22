"""The grid of ages and phases, and the rates, flows, sums and movement on it."""
