"""Models other than Haley-Knott regression of a normal trait. Commands import these only when one is asked for."""
