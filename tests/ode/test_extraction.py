import h5py
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from scanfit import InputError, ode
from scanfit.ode.images import operations

SHIFT, CALM, SCALE = (7, -4), (70, 35), np.array([1.1, 3.8])
LIGHT = np.array([[80, 55, 4e-5, 1.2e-4], [60, 62, 3e-5, 8e-5]])
COURSE = np.column_stack([300 + 5000 * np.exp(-(((np.arange(30) - peak) / 6) ** 2)) for peak in (11, 16)])
OPTICS = ode.Optics(dark=(0, 5), flat=(5, 25), flat_density=(220, 380))
OPTIONS = {"area": 300, "smoothing_area": 30, "interval": 3}


@pytest.fixture(scope="module")
def stack():
    """A pulse that is blotchy except around one place, seen through two Gaussian beams, with shot noise."""
    rng, (rows, columns) = np.random.default_rng(1), np.ogrid[-10:130, -10:110]
    blotches = gaussian_filter(rng.normal(size=(30, 140, 120)), (2, 3, 3))
    blotches *= 0.2 / blotches.std() * np.clip((np.hypot(rows - CALM[0], columns - CALM[1]) - 15) / 2, 0, 1)
    frames = np.zeros((55, 2, 120, 100))
    for c, (down, right) in enumerate([(0, 0), SHIFT]):
        frames[5:25, c] = OPTICS.flat_density[c]
        frames[25:, c] = (COURSE[:, c, None, None] * (1 + blotches))[
            :, 10 - down : 130 - down, 10 - right : 110 - right
        ]
        row, column, k_row, k_column = LIGHT[c]
        frames[:, c] *= np.exp(-k_row * (rows[10:130] - row) ** 2 - k_column * (columns[:, 10:110] - column) ** 2)
    return rng.poisson(np.maximum(frames, 0) / SCALE[:, None, None] + 103).astype(np.uint16)


def test_the_shift_the_illumination_and_the_time_course_come_back(stack):
    result = ode.extract(stack, OPTICS, **OPTIONS)
    assert tuple(result.shift) == SHIFT and np.hypot(*(result.centre - CALM)) < 5 and result.notes == ()
    assert result.background == pytest.approx(103, abs=0.2) and result.scale == pytest.approx(SCALE, rel=0.01)
    np.testing.assert_allclose(result.illumination, LIGHT, rtol=0.03)
    assert np.std((result.means - COURSE) / result.errors) == pytest.approx(1, abs=0.4)
    np.testing.assert_allclose(result.means, COURSE, rtol=0.04)


def test_every_layout_gives_one_result_from_the_command_line(stack, tmp_path, cli):
    expected = ode.extract(stack, OPTICS, frames=[(25, 40), (40, 55)], **OPTIONS).to_dict()["data"]["second"]
    flags = "--dark 0:5 --flat 5:25 --frames 25:40,40:55 --flat-density 220,380 --area 300 --smoothing-area 30"
    for layout in ([np.moveaxis(stack, 1, 3)], list(np.moveaxis(stack, 1, 0)), [np.dstack([stack[:, 0], stack[:, 1]])]):
        with h5py.File(tmp_path / "stack.h5", "w") as file:
            file.update(zip("ab", layout, strict=False))
        found = cli.json("ode", "extract", tmp_path / "stack.h5", *flags.split(), "--names", "MinD,MinE")
        assert found["data"]["MinE"] == pytest.approx(expected)


def test_unevenness_is_that_of_fitted_planes():
    image, small, large = np.random.default_rng(1).uniform(1, 2, (11, 11)), operations.disk(12), operations.disk(30)
    assert small.shape == (5, 5) and small[2, 2] == pytest.approx(1 / 12, rel=1e-3)
    design, root = np.column_stack([np.ones(25), *(np.indices((5, 5)) - 2).reshape(2, -1)]), np.sqrt(small.ravel())
    patches = np.lib.stride_tricks.sliding_window_view(image, (5, 5)).reshape(49, 25)
    planes = np.linalg.lstsq(design * root[:, None], (patches * root).T)[0][0]
    expected = np.sqrt(np.cov(planes, aweights=large.ravel(), ddof=0)) / np.average(planes, weights=large.ravel())
    assert operations.unevenness(image, small, large).item() == pytest.approx(expected, rel=1e-3)


def test_faults_are_named(stack):
    with pytest.raises(InputError, match="no brighter than the dark frames"):
        ode.extract(stack, ode.Optics(dark=(5, 25), flat=(0, 5)))
    with pytest.raises(InputError, match="within 0:55"):
        ode.extract(stack, OPTICS, frames=(30, 90))
    with pytest.raises(InputError, match="Lower --area"):
        ode.extract(stack, OPTICS, area=1e4)
    assert "Give --shift" in ode.extract(stack, OPTICS, frames=(5, 25), **OPTIONS).notes[0]
