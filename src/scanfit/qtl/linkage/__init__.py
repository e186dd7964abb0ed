"""What the calls say of the map itself: its distances, and the markers, calls and individuals that do not fit it."""
