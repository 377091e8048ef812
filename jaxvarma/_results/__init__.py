"""Results layer: fitted models, summaries, diagnostics, order selection, labels and dates."""
