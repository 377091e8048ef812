"""A record shown to a person: summaries and figures."""
