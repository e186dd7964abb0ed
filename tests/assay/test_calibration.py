from dataclasses import replace

import numpy as np
import pytest

from scanfit import InputError, assay

TRUTH = np.array([1.95, 0.94, 0.92, 9000, 11000, 2.3e10, 2.5e10, 4.4153, 4.6019, 0.4185, 0.3543])
XY = ("X", "Y")


def plate(seed, model=None, **options):
    return assay.simulate(model, design="plate", seed=seed, **options).to_frame()


def test_parameters_come_back_with_honest_errors():
    fits = [assay.calibrate(plate(seed), XY) for seed in range(12)]
    values, errors = np.array([[fit.values, fit.errors] for fit in fits]).transpose(1, 0, 2)
    assert all(fit.converged for fit in fits)
    assert (np.median(np.abs(values / TRUTH - 1), axis=0)[:7] < [0.0036, 0.005, 0.005, 0.013, 0.019, 0.11, 0.11]).all()
    assert 0.7 < np.std((values - TRUTH) / errors) < 1.5


def test_another_assay_is_found_from_the_default_start():
    model = assay.Model(
        pcr_replication=1.8, ldr_match=(0.85, 0.98), fma_maximum=(20000, 4000), fma_midpoint=(5e10, 1e10)
    )
    assert assay.calibrate(plate(1, model), XY).values[:7] == pytest.approx(
        [1.8, 0.85, 0.98, 20000, 4000, 5e10, 1e10], rel=0.05
    )


def test_the_undetermined_direction_is_named():
    result = assay.calibrate(plate(1), XY, free_maximum=True)
    assert result.converged
    assert set(result.undetermined) == {"replication", "midpoint1", "midpoint2", "pcr_maximum"}
    assert any("cannot determine that direction" in note for note in result.notes)
    base, x = assay.Model(), [[3, 0], [50, 700]]
    moved = replace(
        base, pcr_maximum=base.pcr_maximum / 2, fma_midpoint=(1.15e10, 1.25e10), pcr_replication=1.95 / 2 ** (1 / 35)
    )
    assert moved.signal(x) == pytest.approx(base.signal(x))


def test_too_few_concentrations_are_refused():
    with pytest.raises(InputError, match="four concentrations"):
        assay.calibrate(plate(1).assign(x1=100.0), XY)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("replication = 1.95", "replication = 2.5", "at most 2"),
        ("exponent", "exponnt", "exponnt"),
        ("exponent = 2.0", "", "missing"),
    ],
)
def test_a_model_file_is_read_back_and_checked(tmp_path, old, new, message):
    path, model = tmp_path / "model.toml", assay.Model(prior_capacity=7)
    model.save(path)
    assert assay.read_model(path) == model
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        assay.read_model(path)


def test_crosstalk_is_a_boltzmann_factor():
    # At 25 degrees, 1.364 kcal or 5.708 kJ for each mole is a factor of ten.
    assert assay.crosstalk(-20, -18.636, celsius=25) == pytest.approx(0.1, rel=1e-3)
    assert assay.crosstalk(-80, -74.292, celsius=25, unit="kJ") == pytest.approx(0.1, rel=1e-3)
