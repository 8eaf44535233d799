"""Batteries, inverters and meters on Modbus."""
