"""`infer` beside a plain NumPy grid, and its memory; and the speed of `call`."""

import logging
import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import best_time, command, report, run_cases

from scanfit import Run, assay

ROOT = Path(__file__).resolve().parents[2]
sys.path.append(str(ROOT / "tests"))
from naive.assay import Grid  # noqa: E402

MODEL = ROOT / "data" / "assay_model.toml"
WELLS, PEER_WELLS = 20_000, 100


def on_grid(grid, readings):
    probabilities, summaries = zip(*map(grid.posterior, readings), strict=True)
    return np.array(probabilities), np.array(summaries)


def errors(found, exact):
    """The worst error in a probability, and the worst relative error in a mean above 1."""
    large = exact[1][..., 0] > 1
    return np.abs(found[0] - exact[0]).max(), np.abs(found[1][..., 0][large] / exact[1][..., 0][large] - 1).max()


def inference():
    """The peer's grid is the coarsest that meets the product's stated tolerance, and then the coarsest that is as
    accurate as we are.
    """
    model, wells = assay.read_model(MODEL), assay.simulate(MODEL, wells=WELLS, seed=1)
    data, some = dict(zip("XY", wells.readings.T, strict=True)), wells.readings[:PEER_WELLS]
    ours, single = (
        best_time(lambda n=threads: assay.infer(data, ("X", "Y"), model, run=Run(threads=n))) / WELLS
        for threads in (2, 1)
    )
    result, exact = assay.infer(data, ("X", "Y"), model), on_grid(Grid(model, 4000), some)
    own = errors((result.probabilities[:PEER_WELLS], result.concentrations[:PEER_WELLS]), exact)
    goals = {
        "a grid within 1e-3 and 0.5%": (1e-3, 5e-3),
        f"a grid as accurate as ours ({own[0]:.0e}, {own[1]:.0e})": own,
    }
    for cells in (100, 140, 200, 280, 400, 560, 800, 1100, 1600, 2200):
        grid = Grid(model, cells)
        reached = errors(on_grid(grid, some), exact)
        for name, goal in list(goals.items()):
            if np.less_equal(reached, goal).all() or cells == 2200:
                peer = best_time(lambda grid=grid: on_grid(grid, some), 1) / PEER_WELLS
                report(f"One well, against {name}", ours, peer, 100, single, f"{cells} cells a side")
                del goals[name]
        if not goals:
            break


def calling():
    for wells in (96, 384, 1536):
        readings = assay.simulate(MODEL, wells=20 * wells, seed=1).readings
        data = {"X": readings[:, 0], "Y": readings[:, 1], "plate": np.arange(len(readings)) // wells}
        seconds = best_time(lambda data=data: assay.call(data, ("X", "Y"), by="plate", seed=1), 1) / 20
        print(f"Calling a plate of {wells:,} wells: {seconds:.2g} s", flush=True)


def memory():
    with tempfile.TemporaryDirectory() as folder:
        plate = Path(folder, "plate.csv")
        for wells in (100, 10_000, 100_000):  # the first warms the cache
            command("assay", "simulate", "--wells", wells, "--seed", 1, "--csv", plate)
            seconds, peak = command(
                "assay", "infer", plate, "--channels", "X,Y", "--model", MODEL, "--csv", Path(folder, "out.csv")
            )
            print(f"{wells:,} wells from CSV to CSV: {seconds:.2g} s, {peak:.2f} GB", flush=True)


def compiling():
    with tempfile.TemporaryDirectory() as folder:
        command("assay", "simulate", "--design", "plate", "--csv", plate := Path(folder, "plate.csv"))
        for name, *flags in (("call",), ("calibrate",), ("infer", "--model", MODEL)):
            cold, _, warm = (
                command("assay", name, plate, "--channels", "X,Y", *flags, cold=cold)[0]
                for cold in (True, False, False)
            )
            print(f"assay {name}: first run {cold:.0f} s, later runs {warm:.2g} s", flush=True)


if __name__ == "__main__":
    logging.disable()
    run_cases({case.__name__: case for case in (inference, calling, memory, compiling)})
