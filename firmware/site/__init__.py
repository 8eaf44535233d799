"""One site: its configuration, its 1 Hz cycle and the daemon around them."""
