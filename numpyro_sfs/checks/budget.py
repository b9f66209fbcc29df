"""What a cap on the calls cut short."""

from numpyro_sfs.checks.doubts import Doubt, Remedy
from numpyro_sfs.costly.account import Account

SEARCH_WAS_CUT = Doubt(
    "out_of_calls",
    "`max_calls` cut the search and the fit short, so light or narrow modes may be missed.",
    (Remedy("Raise it until this warning goes.", "max_calls"),),
)
CALLS_WERE_REFUSED = Doubt(
    "out_of_calls",
    "`max_calls` was reached, and every later point counted as impossible. From there on the "
    "chains stand still, and the modes and the evidence are unreliable.",
    (
        Remedy("Raise it.", "max_calls"),
        Remedy("Or use `sample`, which makes only the draws that it can afford.", "MCMC"),
    ),
)


def judge(account: Account, num_draws: int) -> list[Doubt]:
    """Of a finished run, with this many draws in each chain."""
    found = [CALLS_WERE_REFUSED] if account.refused else []
    if account.draws_wanted > num_draws:
        seen = (
            f"`max_calls` left room for {num_draws:,} of {account.draws_wanted:,} draws a chain. "
            "They are sound, but their errors are larger."
        )
        found.append(Doubt("out_of_calls", seen, (Remedy("Raise it for more.", "max_calls"),)))
    return found
