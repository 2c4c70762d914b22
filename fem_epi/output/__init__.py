"""Results: their folder and format, checkpoints, VTK files, reports and pictures."""
