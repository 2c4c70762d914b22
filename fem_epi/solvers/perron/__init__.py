"""Perron roots of positive maps, with entrywise bounds and accurate tails."""
