"""What a fitted factor model says, where that differs from a VARMA."""
