"""Around a fit: choosing its orders, checking its residuals, and reading what it implies."""
