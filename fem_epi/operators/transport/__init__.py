"""How hosts move: what a model declares, and the matrices, steps and solves that follow from it on a mesh."""
