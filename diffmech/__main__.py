"""`python -m diffmech`."""

from .cli import main

main()
