"""Plates with a planted truth."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from scanfit import assay

TRIAL = Path(__file__).parents[2] / "scripts" / "trials" / "plates.py"
ANGLES = {"none": 0, "first": 0.12, "mixed": 0.8, "second": 1.45}


def plate(counts, angles=ANGLES, baseline=(0.1, 0.1), gains=(1, 1), seed=1):
    rng = np.random.default_rng(seed)
    truth = np.repeat(list(counts), list(counts.values()))
    turns = np.array([angles[state] for state in truth]) + rng.normal(0, 0.02, len(truth))
    radii = (truth != "none") * rng.lognormal(0, 0.1, len(truth))
    signals = radii[:, None] * np.column_stack([np.cos(turns), np.sin(turns)])
    return truth, (signals + baseline + rng.normal(0, 0.008, signals.shape)) * gains


def call(readings, blanks=None):
    data = {"X": readings[:, 0], "Y": readings[:, 1]}
    if blanks is None:
        return assay.call(data, ("X", "Y"), bootstrap=200, seed=1)
    return assay.call(data | {"b": blanks}, ("X", "Y"), layout=assay.Layout(blanks="b"), bootstrap=200, seed=1)


@pytest.mark.parametrize("blanks", [0, 3])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"angles": {"none": 0, "first": 0.55, "mixed": 0.85, "second": 1.15}},
        {"angles": {"none": 0, "first": -0.1, "mixed": 0.4, "second": 0.9}},
        {"baseline": (0.9, 0.6)},
        {"baseline": (-0.2, -0.1)},
        {"gains": (1e-6, 5e-6)},
    ],
)
def test_three_clusters_are_found_wherever_they_lie(options, blanks):
    truth, readings = plate({"none": blanks, "first": 25, "mixed": 45, "second": 22}, **options)
    result = call(readings)
    assert list(result.states) == list(truth)
    assert result.total_confidence[0] > 0.95
    assert not result.notes


@pytest.mark.parametrize(
    "counts",
    [
        {"none": 4, "first": 50, "second": 40},
        {"first": 70, "mixed": 20},
        {"none": 2, "mixed": 30, "second": 60},
        {"none": 4, "second": 90},
        {"none": 2, "first": 90, "mixed": 2, "second": 1},
        {"none": 2, "first": 1, "mixed": 60, "second": 1500},
    ],
)
def test_genotypes_may_be_absent_or_rare(counts):
    truth, readings = plate(counts)
    result = call(readings)
    assert list(result.states) == list(truth)
    assert not result.notes


@pytest.mark.parametrize("counts", [{"first": 90}, {"mixed": 90}, {"none": 4, "mixed": 90}])
def test_a_cluster_that_could_be_another_is_unsure_and_says_so(counts):
    truth, readings = plate(counts)
    result = call(readings)
    assert result.confidence[truth != "none"].max() < 0.95
    assert len(result.notes) == 1


def test_a_plate_that_did_not_amplify_is_not_called():
    _, readings = plate({"none": 96}, baseline=(0.5, 0.4))
    assert call(readings, np.arange(96) < 4).problems == ("no signal stands clear of the background",)
    assert not (call(readings).confidence >= 0.95).any()
    assert call(np.ones((20, 2))).problems[0]
    assert call(np.zeros((20, 2))).problems[0]


def test_a_plate_whose_wells_mostly_stalled_is_warned_of():
    truth, signals = plate({"first": 150, "mixed": 20, "second": 20}, baseline=(0, 0))
    rng = np.random.default_rng(1)
    stalled = np.where(rng.random(190) < 0.65, rng.uniform(0.02, 0.25, 190), 1)
    result = call(signals * stalled[:, None] + rng.normal(0.3, 0.005, signals.shape))
    assert result.notes
    assert ((result.states == truth) | np.isin(result.states, ["none", ""])).all()


def test_wild_wells_are_unsure_and_change_no_call():
    truth, readings = plate({"none": 4, "first": 30, "mixed": 30, "second": 30})
    result = call(np.vstack([readings, [[0.9, 0.5], [1.6, 0.9], [-0.3, -0.2]]]))
    assert list(result.states[:-3]) == list(truth)
    assert result.confidence[-3:-1].max() < 0.95
    assert result.states[-1] == "none"


def test_the_thresholds_give_the_calls_and_lie_in_their_intervals():
    truth, readings = plate({"none": 6, "first": 30, "mixed": 30, "second": 30}, gains=(300, 700))
    result = call(readings)
    offsets = readings - result.origins[0]
    angles = np.arctan2(offsets[:, 1], offsets[:, 0])
    radius, low, high = result.thresholds[0]
    empty = np.hypot(*(offsets / result.background_radii[0]).T) <= 1
    assert list(np.select([empty, angles <= low, angles > high], ["none", "first", "second"], "mixed")) == list(truth)
    assert np.array_equal(np.hypot(*readings.T) <= radius, empty)
    assert (result.intervals[0, :, 0] <= result.thresholds[0]).all()
    assert (result.intervals[0, :, 1] >= result.thresholds[0]).all()


def test_confident_calls_are_right_on_a_slice_of_the_trial():
    trial = runpy.run_path(str(TRIAL))
    right, confidence = trial["pooled"](trial["run_trial"](range(50_000, 50_060)))
    sure = confidence >= 0.95
    assert sure.mean() > 0.65
    assert right[sure].mean() >= 0.99
