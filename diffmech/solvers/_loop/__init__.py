"""The loop around the steps: their sizes, events, switches and derivatives."""
