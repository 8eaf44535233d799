"""Simulated Modbus devices, written from the makers' register maps and not from the profiles."""
