"""The unadjusted Langevin samplers that the paper compares with. All are biased by their step.

Each runs one chain from every row of `starts` and returns where the chains ended.
"""

from numpyro_sfs.paper.langevin import baoab, overdamped, underdamped

__all__ = ["baoab", "overdamped", "underdamped"]
