"""The loop of `sample`: it draws, judges, and if it may, follows its own advice."""
