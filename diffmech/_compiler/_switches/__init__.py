"""Finding the switches and narrow features of a traced function, and holding them."""
