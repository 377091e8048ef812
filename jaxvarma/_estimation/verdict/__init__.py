"""What a maximum can be trusted for: its curvature, status and standard errors."""
