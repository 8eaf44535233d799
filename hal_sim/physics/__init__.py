"""Panels, converters, batteries, homes and the sky."""
