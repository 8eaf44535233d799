"""The site over MQTT: its state, owners' commands and Home Assistant discovery."""
