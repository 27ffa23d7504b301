"""What the user gives, checked once: a measurement or signals, drawn regions, and the settings."""
