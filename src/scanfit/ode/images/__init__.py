"""From a stack of two-channel images to a time course."""
