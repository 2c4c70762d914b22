"""Steps of movement and couplings in space: series, stencils and triangular solves."""
