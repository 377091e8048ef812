"""`stationary=False`: a VAR given its first rows, with any roots. It compiles nothing."""
