"""Many motions at once: as one program, on several devices, or streamed in chunks."""
