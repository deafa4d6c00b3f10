"""What Python users call: fit, Model and Grid."""
