"""Fair shares of a grid's capacity, by broadcast prices."""
