"""What every engine is built from: the space, transport, couplings at a distance, and the timeline of the rates."""
