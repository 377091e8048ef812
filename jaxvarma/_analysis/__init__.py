"""What a fit says: diagnostics, responses, components and tests."""
