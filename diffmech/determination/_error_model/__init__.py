"""What is expected of the observations: their weights, biases and shared errors."""
