"""The moves of a chain whose position holds whole numbers."""
