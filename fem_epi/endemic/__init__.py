"""The age-structured SIS model: hosts, thresholds, evolution, and steady and periodic states."""
