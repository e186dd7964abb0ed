"""The flags that choose a model of the trait."""

from dataclasses import dataclass
from typing import Annotated, Any

from typer import Option

from scanfit.cli.qtl.flags import Text
from scanfit.runtime.errors import InputError

NormalOrBinary = Annotated[str, Option(help="normal, or binary for a trait with two values.")]
NormalOnly = Annotated[str, Option(help="Only normal. Refit a binary trait's loci with `fit --model binary`.")]


@dataclass(kw_only=True)
class ScanModel:
    model: Annotated[str, Option(help="normal, binary, np (on ranks) or 2part (a spike at one end).")] = "normal"
    method: Annotated[Text, Option(help="hk (regression) or em.  [default: hk; em for 2part]")] = None
    spike: Annotated[Text, Option(help="Of 2part: low or high.  [default: the end with more ties]")] = None
    cofactors: Annotated[
        Text, Option(help="For composite interval mapping: markers, such as m4,m17; or how many to choose.")
    ] = None
    window: Annotated[
        float | None, Option(help="The width in cM about a cofactor within which it is left out.  [default: 10]")
    ] = None

    def given(self) -> dict[str, Any]:
        """The options that differ from the plain scan's."""
        options = {name: value for name, value in vars(self).items() if value is not None}
        if self.model == "normal":
            del options["model"]
            if self.method == "hk":
                del options["method"]
        if self.cofactors and self.cofactors.isdecimal():
            options["cofactors"] = int(self.cofactors)
        return options


def require_normal(command: str, model: str) -> None:
    if model != "normal":
        raise InputError(
            f"--model {model} is not offered by `{command}`, which has the normal model only. It takes a 0/1 trait as "
            "numbers: judge the result by --perms, and refit its loci with `fit --model binary`. For a skewed trait, "
            "use --transform rank-normal."
        )
