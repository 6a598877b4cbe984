"""Many objects at once: their fits, and the propagation of their orbits."""
