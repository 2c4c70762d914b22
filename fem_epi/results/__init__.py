"""What a result holds, its folder, VTK files and checkpoints."""
