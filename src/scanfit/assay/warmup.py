"""Tiny runs that between them use every assay kernel, for `scanfit compile`."""

from scanfit import assay


def warm_up() -> None:
    channels = ["X", "Y"]
    wells = assay.simulate(wells=96, seed=1)._columns()
    assay.call(wells, channels, bootstrap=20, seed=1)
    assay.infer(wells, channels, assay.Model())
    assay.calibrate(assay.simulate(design="plate", seed=1)._columns(), channels)
