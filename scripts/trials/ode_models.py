"""The kinds of model in `odes.py`, in units in which the experiment lasts about 10 and the states are about 1.

A parameter is (least, most, its power of 1/time, its power of the amount). An initial value that is a pair is drawn
from that range and fitted. A state that no observable shows is hidden.
"""

from typing import NamedTuple


class Model(NamedTuple):
    family: str
    equations: dict
    parameters: dict
    initial: dict
    observed: tuple
    logarithmic: bool = False
    doses: tuple = ()  # the state, and the times at which 1 is added to it


def rate(least, most):
    return least, most, 1, 0


def pairing(least, most):
    return least, most, 1, -1


def flux(least, most):
    return least, most, 1, 1


def level(least, most):
    return least, most, 0, 1


def number(least, most):
    return least, most, 0, 0


def delay(least, most):
    return least, most, -1, 0


REPEATS = (0, 2, 4, 6)
MODELS = {
    "chain": Model(
        "network",
        {"a": "-k1*a", "b": "k1*a - k2*b", "c": "k2*b - k3*c"},
        {"k1": rate(0.3, 5), "k2": rate(0.2, 2), "k3": rate(0.05, 0.6)},
        {"a": (0.5, 2), "b": 0, "c": 0},
        ("b", "c"),
    ),
    "binding": Model(
        "network",
        {"a": "-on*a*b + off*c", "b": "-on*a*b + off*c + cat*c", "c": "on*a*b - (off + cat)*c", "p": "cat*c"},
        {"on": pairing(2, 50), "off": rate(0.2, 5), "cat": rate(0.5, 3)},
        {"a": 1, "b": 0.3, "c": 0, "p": 0},
        ("a", "p"),
    ),
    "fast equilibrium": Model(
        "network",
        {"a": "-k1*a + k3*b*c", "b": "k1*a - k3*b*c - k2*b^2", "c": "k2*b^2"},
        {"k1": rate(0.3, 3), "k2": pairing(1e6, 1e8), "k3": pairing(1e3, 2e4)},
        {"a": 1, "b": 0, "c": 0},
        ("a", "b", "c"),
    ),
    "branches": Model(
        "network",
        {"a": "-(k1 + k2)*a", "b": "k1*a", "c": "k2*a - (k3 + k4)*c + k5*e", "d": "k3*c", "e": "k4*c - k5*e"},
        {"k1": rate(0.1, 0.5), "k2": rate(0.1, 0.5), "k3": rate(0.05, 0.5), "k4": rate(0.5, 3), "k5": rate(0.1, 1)},
        {"a": 1, "b": 0, "c": 0, "d": 0, "e": 0},
        ("a", "d", "e"),
    ),
    "cascade": Model(
        "network",
        {"r": "-d0*r", "x": "k1*r*(x0 - x) - d1*x", "y": "k2*x*(x0 - y) - d2*y"},
        {
            "d0": rate(0.2, 1),
            "k1": pairing(0.5, 5),
            "d1": rate(0.3, 3),
            "k2": pairing(0.5, 5),
            "d2": rate(0.2, 2),
            "x0": level(0.5, 2),
        },
        {"r": 1, "x": 0, "y": 0},
        ("x", "y"),
    ),
    "autocatalysis": Model(
        "network",
        {"a": "-k1*a - k2*a*b", "b": "k1*a + k2*a*b - k3*b"},
        {"k1": rate(1e-5, 1e-2), "k2": pairing(1.5, 5), "k3": rate(0.05, 0.5)},
        {"a": 1, "b": 0},
        ("b",),
    ),
    "repression": Model(
        "network",
        {"m": "s/(1 + (p/K)^n) - dm*m", "p": "k*m - dp*p"},
        {
            "s": flux(1, 4),
            "K": level(0.3, 1),
            "n": number(2, 5),
            "dm": rate(0.5, 2),
            "k": rate(0.5, 2),
            "dp": rate(0.2, 1),
        },
        {"m": 0, "p": 0},
        ("m", "p"),
    ),
    "SIR": Model(
        "epidemic",
        {"S": "-b*S*I", "I": "b*S*I - g*I"},
        {"b": pairing(2, 5), "g": rate(0.4, 1.2)},
        {"S": 1, "I": (1e-5, 1e-2)},
        ("I",),
    ),
    "SEIR": Model(
        "epidemic",
        {"S": "-b*S*I", "E": "b*S*I - s*E", "I": "s*E - g*I", "R": "g*I"},
        {"b": pairing(4, 10), "s": rate(1, 4), "g": rate(0.7, 2)},
        {"S": 1, "E": 0, "I": 1e-4, "R": 0},
        ("I", "R"),
    ),
    "SEIR in logarithms": Model(
        "epidemic",
        {"S": "-b*S*I", "E": "b*S*I - s*E", "I": "s*E - g*I"},
        {"b": pairing(6, 15), "s": rate(2, 5), "g": rate(1, 3)},
        {"S": 1, "E": 0, "I": (1e-7, 1e-5)},
        ("I",),
        logarithmic=True,
    ),
    "waning immunity": Model(
        "epidemic",
        {"S": "-b*S*I + w*R", "I": "b*S*I - g*I", "R": "g*I - w*R"},
        {"b": pairing(6, 15), "g": rate(2, 4), "w": rate(0.2, 0.8)},
        {"S": 1, "I": (1e-3, 1e-2), "R": 0},
        ("I",),
    ),
    "lockdown": Model(
        "epidemic",
        {"S": "-b*(1 - cut*step(t - when))*S*I", "I": "b*(1 - cut*step(t - when))*S*I - g*I"},
        {"b": pairing(2, 3.5), "g": rate(0.7, 1.2), "cut": number(0.6, 0.9), "when": delay(2.5, 5)},
        {"S": 1, "I": 1e-5},
        ("I",),
        logarithmic=True,
    ),
    "virus": Model(
        "epidemic",
        {"T": "-b*T*V", "I": "b*T*V - d*I", "V": "p*I - c*V"},
        {"b": pairing(2, 6), "d": rate(0.6, 2), "p": rate(10, 40), "c": rate(3, 10)},
        {"T": 1, "I": 0, "V": 1e-6},
        ("V",),
        logarithmic=True,
    ),
    "oral doses": Model(
        "dosing",
        {"g": "-ka*g", "c": "ka*g/V - ke*c"},
        {"ka": rate(2, 10), "ke": rate(0.2, 1), "V": number(5, 100)},
        {"g": 0, "c": 0},
        ("c",),
        doses=("g", REPEATS),
    ),
    "two compartments": Model(
        "dosing",
        {"c": "-(ke + k12)*c + k21*p", "p": "k12*c - k21*p"},
        {"ke": rate(1, 4), "k12": rate(0.5, 3), "k21": rate(0.2, 1)},
        {"c": (0.5, 2), "p": 0},
        ("c",),
        logarithmic=True,
    ),
    "saturated elimination": Model(
        "dosing",
        {"g": "-ka*g", "c": "ka*g - vm*c/(Km + c)"},
        {"ka": rate(2, 8), "vm": flux(0.5, 1.2), "Km": level(0.05, 0.5)},
        {"g": 0, "c": 0},
        ("c",),
        doses=("g", REPEATS),
    ),
    "lagged absorption": Model(
        "dosing",
        {"g": "-step(t - lag)*ka*g", "c": "step(t - lag)*ka*g/V - ke*c"},
        {"ka": rate(0.7, 3), "ke": rate(0.1, 0.5), "V": number(5, 50), "lag": delay(0.5, 2.5)},
        {"g": 1, "c": 0},
        ("c",),
    ),
    "indirect response": Model(
        "dosing",
        {"c": "-ke*c", "r": "kin*(1 - c/(c + IC)) - kout*r"},
        {"ke": rate(0.7, 3), "kin": flux(0.5, 2), "kout": rate(0.5, 2), "IC": level(0.03, 0.5)},
        {"c": 0, "r": (0.7, 1.5)},
        ("r",),
        doses=("c", (1, 5)),
    ),
    "Richards": Model(
        "growth",
        {"n": "r*n*(1 - (n/K)^v)"},
        {"r": rate(1, 3), "K": level(0.5, 3), "v": number(0.4, 2)},
        {"n": (1e-3, 3e-2)},
        ("n",),
    ),
    "Monod": Model(
        "growth",
        {"x": "mu*x*s/(Ks + s) - kd*x", "s": "-mu*x*s/(Ks + s)/Y"},
        {"mu": rate(1, 2.5), "Ks": level(0.1, 0.6), "Y": number(0.3, 0.7), "kd": rate(0.03, 0.2)},
        {"x": (3e-3, 3e-2), "s": 1},
        ("x",),
    ),
    "Baranyi": Model(
        "growth",
        {"q": "mu*q", "n": "mu*q/(q + Q)*n*(1 - n/K)"},
        {"mu": rate(2, 4), "Q": level(10, 1000), "K": level(0.5, 3)},
        {"q": 1, "n": (1e-7, 1e-5)},
        ("n",),
        logarithmic=True,
    ),
    "resistance": Model(
        "growth",
        {"s": "-k*s - m*s", "r": "g*r*(1 - r/K) + m*s"},
        {"k": rate(2, 5), "m": rate(1e-7, 1e-4), "g": rate(1.5, 3), "K": level(0.3, 3)},
        {"s": 1, "r": 0},
        ("s + r",),
        logarithmic=True,
    ),
    "competition": Model(
        "growth",
        {"x": "r1*x*(1 - (x + a*y)/K)", "y": "r2*y*(1 - (y + b*x)/K)"},
        {"r1": rate(1, 3), "r2": rate(0.7, 2), "a": number(1, 2), "b": number(0.2, 0.8), "K": level(0.5, 2)},
        {"x": (0.02, 0.1), "y": (0.005, 0.05)},
        ("x", "y"),
    ),
    "predator and prey": Model(
        "oscillator",
        {"x": "a*x - b*x*y", "y": "d*x*y - c*y"},
        {"a": rate(1, 3), "b": pairing(1, 3), "c": rate(1, 3), "d": pairing(1, 3)},
        {"x": (1.5, 3), "y": (0.3, 0.7)},
        ("x", "y"),
    ),
    "hidden predator": Model(
        "oscillator",
        {"x": "a*x - b*x*y", "y": "d*x*y - c*y"},
        {"a": rate(1, 3), "b": pairing(1, 3), "c": rate(1, 3), "d": pairing(1, 3)},
        {"x": (1.5, 3), "y": 0.5},
        ("x",),
    ),
    "Brusselator": Model(
        "oscillator",
        {"x": "a - (b + d)*x + c*x^2*y", "y": "b*x - c*x^2*y"},
        {"a": flux(2, 3), "b": rate(6, 9), "c": (2, 3, 1, -2), "d": rate(2, 3)},
        {"x": (0.5, 2), "y": 1},
        ("x",),
    ),
    "FitzHugh and Nagumo": Model(
        "oscillator",
        {"v": "c*v - e*v^3 + c*w", "w": "-f*v + a - b*w"},
        {"c": rate(4, 8), "e": (1.5, 3, 1, -2), "f": rate(0.5, 1), "a": flux(0.05, 0.2), "b": rate(0.05, 0.3)},
        {"v": -1, "w": 1},
        ("v",),
    ),
    "Goodwin": Model(
        "oscillator",
        {"m": "s/(1 + (z/K)^10) - d*m", "p": "k*m - d*p", "z": "k*p - dz*z"},
        {"s": flux(3, 8), "K": level(0.7, 1.5), "d": rate(1, 1.8), "k": rate(1.5, 3), "dz": rate(1, 1.8)},
        {"m": 0.2, "p": 0.2, "z": 0.2},
        ("m", "z"),
    ),
    "forced": Model(
        "oscillator",
        {"x": "A*(1 + sin(w*t)) - k*x", "y": "k*x - d*y"},
        {"A": flux(0.5, 2), "w": rate(1.5, 4), "k": rate(1, 4), "d": rate(0.3, 1.5)},
        {"x": 0, "y": (0.2, 2)},
        ("y",),
    ),
}
