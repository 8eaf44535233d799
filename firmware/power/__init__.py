"""The 20 Hz power loop. Everything here also runs on MicroPython."""
