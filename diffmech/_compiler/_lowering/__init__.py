"""From a traced function of arrays to scalar code."""
