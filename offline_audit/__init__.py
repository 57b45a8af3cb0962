"""The exact offline optimum, and comparisons of policies and ledgers with it."""
