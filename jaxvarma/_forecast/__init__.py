"""What will happen next: forecasts, scenarios, updates and their scores."""
