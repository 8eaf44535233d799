"""Readers for meter, inverter and weather exports."""
