"""The coordinator as a daemon: its file, its meters, and the broker's access list."""
