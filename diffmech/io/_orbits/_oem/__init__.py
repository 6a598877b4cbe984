"""The Orbit Ephemeris Message of CCSDS 502.0-B, in its two forms: keywords (KVN) and XML."""
