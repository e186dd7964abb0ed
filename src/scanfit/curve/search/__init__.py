"""Finds starts for curves that have none. `rounds.Search` is the way in.

Every curve gets the same random numbers, and they are turned into values by the curve's own points. So
the outcome depends neither on the units or the origin of the data, nor on the other curves of a batch.
"""
