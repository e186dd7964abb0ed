"""From a problem file and its tables to one checked problem, with its formulas compiled."""
