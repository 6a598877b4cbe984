"""How near an orbit comes to the Earth, and how likely it is to hit."""
