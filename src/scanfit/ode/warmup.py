"""Tiny runs that between them use every kernel for differential equations, for `scanfit compile`."""

import numpy as np

from scanfit import ode

_DECAY = {"equations": {"u": "-k*u"}, "parameters": {"k": {"min": 0}}}
_DIFFUSION = {"data": {"time": "t", "space": "x"}, "equations": {"u": "D*u_xx"}, "parameters": {"D": {"min": 0}}}


def warm_up() -> None:
    t = np.linspace(0, 2, 7)
    series = {"t": t, "u": np.exp(-t) + 0.01 * np.cos(7 * t)}
    ode.fit(_DECAY, series, bootstrap=20, seed=1)
    ode.fit(_DECAY, series, scheme="simpson", search=ode.Search(method="nesterov", niches=3, generations=1), seed=1)
    ode.fit(_DECAY | {"doses": [{"state": "u", "amount": 0.1, "at": [1.1]}]}, series, seed=1)
    x = np.linspace(0, 3, 11)
    field = {"t": t, "x": x, "u": np.outer(np.exp(-t), np.cos(x))}
    ode.fit(_DIFFUSION, field, search=ode.Search(niches=3, generations=1), refine=1, seed=1)
