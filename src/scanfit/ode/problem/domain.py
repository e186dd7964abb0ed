"""What a problem says about derivatives and boundaries."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from scanfit.formula.parse import Term
from scanfit.io.settings import Settings
from scanfit.runtime.errors import InputError

FREE = "free"
NO_FLUX = "no-flux"
PERIODIC = "periodic"
HIGHEST_ORDER = 4
_SPELLINGS = {"free": FREE, "periodic": PERIODIC} | dict.fromkeys(("no-flux", "no flux", "no_flux", "noflux"), NO_FLUX)

End: TypeAlias = Term | str  # a fixed value, FREE or NO_FLUX


@dataclass(frozen=True)
class Boundaries:
    """`sides` holds each state's condition at the left end, and then at the right. `at` is where the ends are."""

    sides: tuple[dict[str, End], dict[str, End]]
    periodic: bool
    at: tuple[float, float] | None

    def with_states(self, names: Iterable[str]) -> "Boundaries":
        """These too, with free ends."""
        free: dict[str, End] = dict.fromkeys(names, FREE)
        return replace(self, sides=(self.sides[0] | free, self.sides[1] | free))


def first_order(equations: Mapping[str, Any], settings: Settings) -> dict[str, Any]:
    """Equations for first derivatives. One for x'' makes x' a state as well."""
    reduced: dict[str, Any] = {}
    for key, text in equations.items():
        stem = key.rstrip("'")
        if stem in reduced:
            raise InputError(f"{settings.at('equations', key)}: '{stem}' has two equations.")
        chain = [stem + "'" * order for order in range(max(len(key) - len(stem), 1))]
        reduced |= dict(zip(chain, [*(f"`{name}`" for name in chain[1:]), text], strict=True))
    return reduced


def derivative_names(states: Sequence[str], time: str, space: str | None) -> dict[str, tuple[str, int]]:
    """Each spelling of a derivative that the grid can give, with its state and order.

    In a PDE those are in space: u_x and u_xx. Otherwise they are in time: u'', or u_tt.
    """
    letters = {"x" if space else "t", *[name for name in [space or time] if len(name) == 1]}
    names = {}
    for state in states:
        stem = state.rstrip("'")
        primes = len(state) - len(stem)
        for order in range(1, HIGHEST_ORDER + 1):
            if not space:
                names[state + "'" * order] = state, order
            if not (space and primes):
                names |= {f"{stem}_{letter * (primes + order)}": (state, order) for letter in letters}
    return names


def read_boundaries(
    settings: Settings, section: Mapping[str, Any], states: Sequence[str], term: Callable[..., Term]
) -> Boundaries:
    """`term(value, *keys)` checks a fixed value."""
    section = settings.table(section, ("left", "right", "both", "at"), "boundaries")
    sides: tuple[dict[str, End], dict[str, End]] = dict.fromkeys(states, FREE), dict.fromkeys(states, FREE)
    for key, chosen in (("both", sides), ("left", sides[:1]), ("right", sides[1:])):
        entry = section.get(key, {})
        if not isinstance(entry, Mapping):
            entry = {name: entry for name in states if not name.endswith("'")}
        for name, value in settings.table(entry, states, "boundaries", key).items():
            end = _SPELLINGS.get(str(value).lower()) or term(value, "boundaries", key, name)
            for side in chosen:
                side[name] = end
    at = section.get("at")
    if at is not None:
        at = tuple(settings.number(value, "boundaries", "at") for value in (at if hasattr(at, "__len__") else [at]))
        if len(at) != 2 or at[0] >= at[1]:
            raise InputError(f"{settings.at('boundaries', 'at')}: this must be the two ends, as [low, high].")
    periodic = any(PERIODIC in side.values() for side in sides)
    if periodic and (set(section) != {"both", "at"} or isinstance(section["both"], Mapping)):
        raise InputError(
            f'{settings.at("boundaries")}: a periodic domain needs `both = "periodic"` and its ends as '
            "`at = [low, high]`, and nothing else."
        )
    return Boundaries(sides=sides, periodic=periodic, at=at)
