"""The polar method (Kouri 2008, 9.1) for one group of wells.

In the order of the work: `scatter` scales the readings, `background` proposes where no signal lies, `clusters` fits
rays from there, `naming` weighs which genotype each may be, `states` averages over all that, `thresholds` draws the
radius and the two angles, and `verdict` says whether the result can be trusted.
"""
