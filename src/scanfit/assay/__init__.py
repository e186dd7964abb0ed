"""Calibrate, call and invert two-channel SNP assays.

The names listed here are the public interface. The modules behind them are internal.
"""

from typing import TYPE_CHECKING

from scanfit.runtime.lazy import lazy_names

if TYPE_CHECKING:
    from scanfit.assay.calibration import CalibrationResult, calibrate
    from scanfit.assay.calling import CallResult, call
    from scanfit.assay.inference import InferenceResult, infer
    from scanfit.assay.model import Model, crosstalk, read_model
    from scanfit.assay.plates import Layout
    from scanfit.assay.simulation import SimulationResult, simulate
else:
    __getattr__, __dir__ = lazy_names(__name__)

__all__ = [
    "CalibrationResult",
    "CallResult",
    "InferenceResult",
    "Layout",
    "Model",
    "SimulationResult",
    "calibrate",
    "call",
    "crosstalk",
    "infer",
    "read_model",
    "simulate",
]
