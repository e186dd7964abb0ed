from dataclasses import replace

import numpy as np
import pytest
from naive import assay as naive

from scanfit import InputError, Run, assay

MODEL = assay.Model(prior_prevalence=(0.3144, 0.2273), prior_capacity=110.4945)
OTHER = replace(
    MODEL,
    ldr_match=(0.8, 0.97),
    fma_exponent=1.3,
    noise_sigma=(0.7, 0.25),
    prior_prevalence=(0.6, 0.5),
    prior_capacity=40,
)
XY = ("X", "Y")


def test_posteriors_match_brute_force_quadrature():
    result = assay.infer({"X": [344, 2620, 5990, 87], "Y": [8698, 121, 7952, 48]}, XY, MODEL)
    expected = [[0, 0, 0.99869, 0.00131], [0, 0.99473, 0, 0.00527], [0, 0, 0, 1], [0.99216, 0.00645, 0.00138, 0.00002]]
    assert result.probabilities == pytest.approx(np.array(expected), abs=1e-4)
    means = [[0.0001, 63.7049], [14.0539, 0.0025], [31.1803, 46.0540], [0.0048, 0.0004]]
    assert result.concentrations[:, :, 0] == pytest.approx(np.array(means), rel=1e-3, abs=2e-4)


@pytest.mark.parametrize("model", [MODEL, OTHER])
def test_posteriors_match_a_fine_grid(model):
    wells, grid = assay.simulate(model, wells=20, seed=3), naive.Grid(model, 2000)
    assert pytest.approx(np.array(naive.signal(model, *wells.concentrations.T))) == model.signal(wells.concentrations).T
    result = assay.infer(wells.to_frame(), XY, model)
    for i, reading in enumerate(wells.readings):
        probabilities, summaries = grid.posterior(reading)
        assert result.probabilities[i] == pytest.approx(probabilities, abs=1e-3)
        assert result.concentrations[i] == pytest.approx(summaries, rel=2e-3, abs=0.03)


def test_calls_intervals_and_prevalence_hold_on_field_samples():
    truth = assay.simulate(MODEL, wells=6000, seed=1)
    result = assay.infer(truth.to_frame(), XY, MODEL)
    x, (_, low, high) = truth.concentrations, result.concentrations.transpose(2, 0, 1)
    covered = (low <= x) & (x <= high)
    assert np.mean(result.states == truth.states) > 0.975
    assert covered.mean() >= 0.95
    # An interval that reaches the point mass at 0 holds more than 95%. The others hold just that.
    assert covered[low > 0].mean() == pytest.approx(0.95, abs=0.015)
    assert result.prevalence[:, 0] == pytest.approx((x > 0).mean(axis=0), abs=0.01)
    assert np.diff(result.prevalence[:, 1:]).ravel() == pytest.approx([0.024, 0.022], abs=0.003)
    assert np.array_equal(
        assay.infer(truth.to_frame(), XY, MODEL, run=Run(threads=1)).concentrations, result.concentrations
    )


def test_the_prior_is_estimated_when_it_is_not_given():
    samples = assay.simulate(OTHER, wells=2000, seed=2).to_frame()
    found = assay.infer(samples, XY, replace(OTHER, prior_prevalence=None, prior_capacity=None)).model
    assert found.prior_prevalence == pytest.approx((0.6, 0.5), abs=0.04)
    assert found.prior_capacity == pytest.approx(40, rel=0.03)


def test_bad_wells_are_flagged_and_the_rest_kept():
    result = assay.infer({"X": [2620, np.nan, -4, 1e6, 87], "Y": [121, 50, 50, 50, 48]}, XY, MODEL)
    assert list(result.states) == ["first", "", "", "", "none"]
    assert list(result.wells.flags[:3]) == ["", "missing reading", "negative reading"]
    assert "explain" in result.wells.flags[3]
    assert np.isnan(result.probabilities[1:4]).all()


def test_a_missing_channel_is_refused_with_those_that_exist():
    with pytest.raises(InputError, match=r"no channel 'Y'.*X, FAM"):
        assay.infer({"X": [1], "FAM": [2]}, XY, MODEL)
