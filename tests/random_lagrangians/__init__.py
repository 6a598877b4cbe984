"""Random Lagrangians, an independent reference for their motion, and the comparison of the two."""
