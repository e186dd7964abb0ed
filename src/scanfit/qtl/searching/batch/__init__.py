"""The certified search for many traits at once."""
