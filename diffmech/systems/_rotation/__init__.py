"""Bodies that turn (Mécanique analytique, IX and note II; Système du monde, notes VI to VIII)."""
