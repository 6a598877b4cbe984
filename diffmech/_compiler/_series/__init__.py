"""Taylor series of a motion, built on the graph of its vector field."""
