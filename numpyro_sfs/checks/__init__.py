"""The checks behind `SFSWarning`: arrays in, doubts out."""
