"""Text to a checked expression, its exact derivatives, and a cached compiled function. Internal."""
