"""The checks behind `SFSWarning`: arrays in, findings out."""
