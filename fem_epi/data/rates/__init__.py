"""Rates in any form, and their means over cells where they jump in space."""
