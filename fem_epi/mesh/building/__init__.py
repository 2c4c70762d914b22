"""Makes meshes from shapes and outlines, and refines and repairs them."""
