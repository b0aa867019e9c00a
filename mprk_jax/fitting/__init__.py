"""`fit` and its parts: what it minimises, how, and how well the result is determined."""
