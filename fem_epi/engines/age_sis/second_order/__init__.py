"""Strang splitting along the characteristics: half a step of reaction, a step of diffusion, half a step of reaction."""
