"""Three sites behind one small transformer, with no hardware, broker or data file."""
