"""What follows from a solved model: covariances, effects, contrasts, predictions and tests."""
