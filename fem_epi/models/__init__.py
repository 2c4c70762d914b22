"""The declarations: one file for each model, with its equations on top."""
