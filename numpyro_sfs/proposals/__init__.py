"""What a jump draws from: a mixture of Gaussians, a product of small ones, or tables."""
