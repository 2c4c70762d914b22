"""Batched solves, the positive diffusion step, the stepping loop, fixed points and Perron roots."""
