"""From starting points to the highest maximum."""
