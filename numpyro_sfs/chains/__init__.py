"""What stands behind `kernel` and `state`: settings, starting, drawing and checkpoints."""
