"""What a shock does: impulse responses, variance shares and history."""
