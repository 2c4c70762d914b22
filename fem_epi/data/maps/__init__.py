"""Data that vary from place to place, and the sites at which they are read."""
