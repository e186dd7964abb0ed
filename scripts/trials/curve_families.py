"""Curves with a planted truth, typed as users type them, in any units and from any origin.

A family draws its parameters for points on about 0 to 1 and a response of about 1, and puts them in the
units `X` and `Y` and at the origin `Z`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Family(NamedTuple):
    formula: str
    truth: Callable[..., dict[str, float]]
    layout: str = "linear"  # or "doses", a dilution series; or "positive", linear and above zero
    farthest: float = 0.0  # origin, in ranges. Beyond some, no floating-point number would be the truth.
    fewest: int = 8  # points
    model: str = ""  # a ready-made model that stands for the formula


class Dice:
    def __init__(self, rng):
        self.rng = rng

    def __call__(self, low, high):
        return self.rng.uniform(low, high)

    def log(self, low, high):
        return np.exp(self(np.log(low), np.log(high)))

    def sign(self):
        return self.rng.choice([-1.0, 1.0])


def _peaks(count):
    def truth(u, X, Y, Z):
        values = {"c": Y * u(0, 0.5)}
        for i in range(1, count + 1):
            centre = 0.1 + 0.8 * (i - 1 + u(0.15, 0.85)) / count
            values |= {f"a{i}": Y * u(0.3, 1), f"m{i}": Z + X * centre, f"w{i}": X * u.log(0.02, 0.2 / count)}
        return values

    return "c + " + " + ".join(f"a{i}*exp(-(x - m{i})^2/(2*w{i}^2))" for i in range(1, count + 1)), truth


def _sigmoid(u, X, Y, Z):
    return {
        "bottom": Y * u(0, 0.3),
        "top": Y * u(0.8, 1.5),
        "ec50": X * u.log(0.003, 0.1),
        "hill": u.sign() * u(0.6, 3),
    }


def _decay(u, X, Y, Z):
    rate = u.log(1, 10) / X
    return {"offset": Y * u(-1, 1), "amplitude": Y * u.sign() * np.exp(rate * Z), "rate": rate}


def _bell(u, X, Y, Z):
    return {
        "offset": Y * u(-1, 1),
        "amplitude": Y * u.sign(),
        "centre": Z + X * u(0.2, 0.8),
        "width": X * u(0.08, 0.25),
    }


def _logit(u, X, Y, Z):
    b = u.sign() * u(5, 25) / X
    return {"K": Y, "a": -b * (Z + X * u(0.3, 0.7)), "b": b}


def _gompertz(u, X, Y, Z):
    c = u(4, 12) / X
    return {"A": Y, "b": np.exp(c * (Z + X * u(0.2, 0.5))), "c": c}


def _wave(u, X, Y, Z):
    w = 2 * np.pi * u.log(1, 6) / X
    return {"a": Y, "w": w, "ph": u(-3, 3) - w * Z, "c": Y * u(-2, 2)}


def _ring(u, X, Y, Z):
    tau, f = X * u.log(0.2, 1.5), u.log(2, 8) / X
    return {"A": Y * np.exp(Z / tau), "tau": tau, "f": f, "ph": u(-3, 3) - 2 * np.pi * f * Z, "c": Y * u(-1, 1)}


def _hill(u, X, Y, Z):
    return {"top": Y, "n": u(0.7, 3), "k": X * u.log(0.005, 0.1)}


def _power(u, X, Y, Z):
    b = u.sign() * u(0.3, 2.5)
    return {"a": Y / X**b, "b": b, "c": Y * u(-1, 1)}


def _two_decays(u, X, Y, Z):
    return {"a": Y * u(0.5, 2), "t1": X * u(0.03, 0.1), "b": Y * u(0.5, 2), "t2": X * u(0.3, 0.8), "c": Y * u(0, 0.3)}


def _growth(u, X, Y, Z):
    return {"K": Y, "y0": Y * u.log(0.005, 0.1), "r": u(6, 15) / X}


_LOGISTIC4 = "bottom + (top - bottom)/(1 + (ec50/x)^hill)"
_EXPONENTIAL = "offset + amplitude*exp(-rate*x)"
_GAUSSIAN = "offset + amplitude*exp(-(x - centre)^2/(2*width^2))"

FAMILIES = {
    "Michaelis-Menten": Family(
        "vmax*x/(km + x)", lambda u, X, Y, Z: {"vmax": Y, "km": X * u.log(0.03, 0.7)}, "positive"
    ),
    "Hill": Family("top*x^n/(k^n + x^n)", _hill, "doses"),
    "four-parameter logistic": Family(_LOGISTIC4, _sigmoid, "doses"),
    "ready-made logistic4": Family(_LOGISTIC4, _sigmoid, "doses", model="logistic4(x)"),
    "decay": Family(_EXPONENTIAL, _decay, farthest=40),
    "ready-made exponential": Family(_EXPONENTIAL, _decay, farthest=40, model="exponential(x)"),
    "ready-made gaussian": Family(_GAUSSIAN, _bell, farthest=1e6, model="gaussian(x)"),
    "two decays": Family("a*exp(-x/t1) + b*exp(-x/t2) + c", _two_decays, fewest=15),
    "logit": Family("K/(1 + exp(-(a + b*x)))", _logit, farthest=1e6),
    "Boltzmann": Family(
        "A2 + (A1 - A2)/(1 + exp((x - x0)/dx))",
        lambda u, X, Y, Z: {
            "A2": Y * u(1, 2),
            "A1": Y * u(-1, 0.3),
            "x0": Z + X * u(0.3, 0.7),
            "dx": X * u(0.04, 0.15),
        },
        farthest=1e6,
    ),
    "Gompertz": Family("A*exp(-b*exp(-c*x))", _gompertz, farthest=5),
    "logistic growth": Family("K*y0/(y0 + (K - y0)*exp(-r*x))", _growth),
    "power law": Family("a*x^b + c", _power, "positive"),
    "Lorentzian on a slope": Family(
        "a*g^2/((x - m)^2 + g^2) + b + s*x",
        lambda u, X, Y, Z: {
            "a": Y * u.sign(),
            "g": X * u.log(0.02, 0.15),
            "m": Z + X * u(0.2, 0.8),
            "b": Y,
            "s": 0.3 * Y / X,
        },
        farthest=1e4,
        fewest=20,
    ),
    "two peaks": Family(*_peaks(2), farthest=1e6, fewest=40),
    "three peaks": Family(*_peaks(3), farthest=1e6, fewest=60),
    "sine": Family("a*sin(w*x + ph) + c", _wave, farthest=1e6, fewest=20),
    "damped sine": Family("A*exp(-x/tau)*sin(2*pi*f*x + ph) + c", _ring, farthest=40, fewest=40),
    "substrate inhibition": Family(
        "v*x/(km + x*(1 + x/ki))",
        lambda u, X, Y, Z: {"v": Y, "km": X * u.log(0.003, 0.03), "ki": X * u.log(0.1, 1)},
        "doses",
    ),
    "broken line": Family(
        "a + b*x + c*max(x - x0, 0)",
        lambda u, X, Y, Z: {"a": Y, "b": Y / X * u(-1, 1), "c": u.sign() * Y / X * u(2, 4), "x0": Z + X * u(0.3, 0.7)},
        farthest=1e4,
        fewest=12,
    ),
}


def _richards(u, X, Y, Z):
    return {"A": Y, "nu": u.log(0.4, 3), "k": u(8, 20) / X, "tm": Z + X * u(0.3, 0.6)}


def _two_waves(u, X, Y, Z):
    periods = {"T1": X / u(1.5, 4), "T2": X / u(6, 12)}
    return periods | {"a": Y, "p1": u(-3, 3), "b": Y * u(0.3, 1), "p2": u(-3, 3), "c": Y * u(-1, 1)}


def _voigt(u, X, Y, Z):
    return {"h": Y, "eta": u(0.2, 0.8), "m": Z + X * u(0.3, 0.7), "w": X * u(0.04, 0.12), "c": Y * u(0, 1)}


def _biphasic(u, X, Y, Z):
    return {
        "a": Y,
        "k1": X * u.log(0.002, 0.006),
        "n1": u(1, 2.5),
        "b": Y * u(0.5, 1),
        "k2": X * u(0.1, 0.3),
        "n2": u(1, 2.5),
    }


def _morrison(u, X, Y, Z):
    return {"F0": Y * u(0, 1), "dF": Y, "P": X * u(0.15, 0.4), "Kd": X * u.log(0.01, 0.1)}


# The search's settings were chosen without these.
OTHER_FAMILIES = {
    "Richards": Family("A*(1 + nu*exp(-k*(x - tm)))^(-1/nu)", _richards, farthest=1e6, fewest=12),
    "Weibull": Family(
        "A*(1 - exp(-(x/lam)^k))", lambda u, X, Y, Z: {"A": Y, "lam": X * u(0.2, 0.6), "k": u(0.7, 4)}, "positive"
    ),
    "Bateman": Family(
        "D*ka/(ka - ke)*(exp(-ke*x) - exp(-ka*x))",
        lambda u, X, Y, Z: {"D": Y, "ka": u(10, 30) / X, "ke": u(1.5, 4) / X},
        fewest=12,
    ),
    "log-normal peak": Family(
        "A/x*exp(-(log(x) - mu)^2/(2*s^2))",
        lambda u, X, Y, Z: {"A": Y * X, "mu": np.log(X * u(0.2, 0.5)), "s": u(0.2, 0.6)},
        "positive",
        fewest=15,
    ),
    "pseudo-Voigt": Family(
        "h*(eta/(1 + ((x - m)/w)^2) + (1 - eta)*exp(-log(2)*((x - m)/w)^2)) + c", _voigt, farthest=1e6, fewest=30
    ),
    "two waves": Family("a*cos(2*pi*x/T1 + p1) + b*cos(2*pi*x/T2 + p2) + c", _two_waves, farthest=1e3, fewest=60),
    "biphasic": Family("a/(1 + (k1/x)^n1) + b/(1 + (k2/x)^n2)", _biphasic, "doses", fewest=20),
    "tight binding": Family("F0 + dF*((P + x + Kd) - sqrt((P + x + Kd)^2 - 4*P*x))/(2*P)", _morrison, fewest=12),
    "Antoine": Family(
        "A - B/(C + x)", lambda u, X, Y, Z: {"A": Y, "B": Y * X, "C": X * u.log(0.1, 1) - Z}, farthest=1e4
    ),
    "logarithm": Family(
        "a + b*log(x - c)", lambda u, X, Y, Z: {"a": Y, "b": Y, "c": Z - X * u.log(0.01, 0.5)}, farthest=1e4
    ),
    "tanh step": Family(
        "a*tanh((x - m)/w) + b + s*x",
        lambda u, X, Y, Z: {"a": Y, "m": Z + X * u(0.3, 0.7), "w": X * u(0.03, 0.12), "b": Y, "s": Y / X * u(-1, 1)},
        farthest=1e4,
        fewest=20,
    ),
    "plateau and decay": Family(
        "c + a*exp(-k*max(x - t0, 0))",
        lambda u, X, Y, Z: {"c": Y * u(0, 1), "a": Y, "k": u(4, 15) / X, "t0": Z + X * u(0.15, 0.5)},
        farthest=1e6,
        fewest=20,
    ),
}
