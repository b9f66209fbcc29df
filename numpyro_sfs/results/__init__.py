"""What a finished run says: the evidence, the modes, the doubts, and ArviZ's container."""
