"""`GaussianMixture`, a target whose drift is known exactly. Pickles name this path."""
