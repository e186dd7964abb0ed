"""The wave data of Carlquist (2019, 3.3), made without scanfit. Run this to write them to data/.

The thesis does not give the length of its ring. Here the two pulses of the first 40 s of the homogeneous model
are laid on a ring of 45 um, for which the wave has the thesis's speed, -1.15 um/s, and its height.
"""

from pathlib import Path

import numba
import numpy as np
from scipy.integrate import solve_ivp

TRUTH = {
    "Dd": 0.3,
    "Dde": 0.3,
    "De": 1.8,
    "cmax": 2.75e4,
    "wD": 5e-4,
    "wE": 1.36e-4,
    "wdD": 3.18e-3,
    "wdec": 0.16,
    "wdem": 2.52,
    "we": 0.5,
    "wed": 4.9e-3,
}
LENGTH, DX, DT = 45.0, 1 / 8, 1e-3
P = np.array(list(TRUTH.values()))


@numba.njit
def reactions(cd, cde, ce):
    cmax, wD, wE, wdD, wdec, wdem, we, wed = P[3:]
    bound = wE * 700 * cd + wed * ce * cd
    return (
        480 * (wD + wdD * cd) * (cmax - cd - cde) / cmax - bound,
        bound - (wdem + wdec) * cde,
        wdem * cde - wed * ce * cd - we * ce,
    )


@numba.njit
def slopes(c):
    out, n = np.empty_like(c), c.shape[1]
    for k in range(n):
        local = reactions(c[0, k], c[1, k], c[2, k])
        for i in range(3):
            out[i, k] = local[i] + P[i] * (c[i, k - 1] - 2 * c[i, k] + c[i, (k + 1) % n]) / DX**2
    return out


def evolved(c, seconds):
    for _ in range(round(seconds / DT)):
        k1 = slopes(c)
        k2 = slopes(c + DT / 2 * k1)
        k3 = slopes(c + DT / 2 * k2)
        c = c + DT / 6 * (k1 + 2 * k2 + 2 * k3 + slopes(c + DT * k3))
    return c


def generate():
    """The stable wave, its speed, and the first 15 s of its emergence from a pulse."""
    x = np.arange(0, LENGTH, DX)
    frames = [
        solve_ivp(lambda t, c: reactions(*c), (0, 40), [0, 0, 0], "LSODA", x * 40 / LENGTH, rtol=1e-12, atol=1e-12).y
    ]
    for _ in range(30):
        frames.append(evolved(frames[-1], 0.5))
    early = np.array(frames)[:, :, ::4]
    times, places = np.meshgrid(np.arange(31) / 2, x[::4], indexing="ij")
    emergence = {"t": times, "x": places, "MinD": early[:, 0] + early[:, 1], "MinE": early[:, 1] + early[:, 2]}
    stable = evolved(frames[-1], 400)
    turn = np.fft.rfft(evolved(stable, 2)[0])[2] / np.fft.rfft(stable[0])[2]
    cd, cde, ce = np.roll(stable, len(x) // 5 - stable[0].argmax(), axis=1)[:, ::4]
    wave = {"z": x[::4], "MinD": cd + cde, "MinE": cde + ce}
    return wave, -np.angle(turn) * LENGTH / (8 * np.pi), {name: column.ravel() for name, column in emergence.items()}


if __name__ == "__main__":
    wave, speed, emergence = generate()
    print(f"The wave's speed is {speed:.4f} um/s.")
    for name, table in (("bonny_wave", wave), ("bonny_pde", emergence)):
        path = Path(__file__).resolve().parents[1] / "data" / f"{name}.csv"
        np.savetxt(path, np.column_stack(list(table.values())), "%.7g", ",", header=",".join(table), comments="")
