"""The disease-free, steady and periodic states on a mesh."""
