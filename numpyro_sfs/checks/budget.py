"""What a cap on the calls cut short."""

from numpyro_sfs.checks.findings import Finding
from numpyro_sfs.costly.account import Account

SEARCH_WAS_CUT = Finding(
    "out_of_calls",
    "`max_calls` cut the search and the fit short, so light or narrow modes may be missed. Raise "
    "it until this warning goes.",
)
CALLS_WERE_REFUSED = Finding(
    "out_of_calls",
    "`max_calls` was reached, and every later point counted as impossible. From there on the "
    "chains stand still, and the modes and the evidence are unreliable. Raise it, or use `sample`, "
    "which makes only the draws that it can afford.",
)


def judge(account: Account, num_draws: int) -> list[Finding]:
    """Of a finished run, with this many draws in each chain."""
    found = [CALLS_WERE_REFUSED] if account.refused else []
    if account.draws_wanted > num_draws:
        message = (
            f"`max_calls` left room for {num_draws:,} of {account.draws_wanted:,} draws a chain. "
            "They are sound, but their errors are larger. Raise it for more."
        )
        found.append(Finding("out_of_calls", message))
    return found
