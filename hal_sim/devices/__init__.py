"""Simulated chips, Modbus devices and message buses."""
