"""A NumPyro sampler for posteriors that may have more than one mode."""

from numpyro_sfs.checks.findings import Finding, SFSWarning
from numpyro_sfs.comparison import Comparison, compare
from numpyro_sfs.costly.black_box import black_box
from numpyro_sfs.kernel import SFS
from numpyro_sfs.many.calibration import calibrate
from numpyro_sfs.many.catalogue import Catalogue
from numpyro_sfs.many.sampling import sample_many
from numpyro_sfs.mixture.gaussian import GaussianMixture
from numpyro_sfs.paper.paths import euler_paths, stein_drift
from numpyro_sfs.results.analysis import diagnose, log_evidence, modes, num_calls
from numpyro_sfs.results.evidence import Evidence
from numpyro_sfs.results.inference_data import to_inference_data
from numpyro_sfs.results.modes import Modes
from numpyro_sfs.results.ranking import compare_evidence
from numpyro_sfs.results.selection import fold, select_mode, summarize_modes
from numpyro_sfs.results.sensitivity import prior_sensitivity
from numpyro_sfs.sampling import sample
from numpyro_sfs.spread import spread_chains

__all__ = [
    "SFS",
    "Catalogue",
    "Comparison",
    "Evidence",
    "Finding",
    "GaussianMixture",
    "Modes",
    "SFSWarning",
    "black_box",
    "calibrate",
    "compare",
    "compare_evidence",
    "diagnose",
    "euler_paths",
    "fold",
    "log_evidence",
    "modes",
    "num_calls",
    "prior_sensitivity",
    "sample",
    "sample_many",
    "select_mode",
    "spread_chains",
    "stein_drift",
    "summarize_modes",
    "to_inference_data",
]
