"""Ways of taking one step, a file for each, and what they share."""
