"""A product of small mixtures, for modes that blocks of coordinates choose independently."""
