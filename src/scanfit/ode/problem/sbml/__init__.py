"""An SBML model as equations, initial values and events."""
