"""Iterations that know no model: Perron roots, fixed points, the stepping loop."""
