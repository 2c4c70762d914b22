"""Systems without age: reaction-diffusion models, and `compartments` without `max_age`."""
