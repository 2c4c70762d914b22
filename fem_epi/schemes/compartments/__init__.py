"""The scheme of `compartments` with age. Without age the model is a reaction-diffusion system."""
