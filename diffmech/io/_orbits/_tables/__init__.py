"""Orbits as named values: plain elements in JSON or CSV, and the tables of layup and Sorcha."""
