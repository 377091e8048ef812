"""Results as they are shown to a person: summaries and figures."""
