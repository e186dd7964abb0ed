"""`scanfit assay`."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from scanfit.cli.common import Json, LongOutput, Output, Reading, check_outputs, command_group, grouped, split

if TYPE_CHECKING:
    from scanfit.assay import Layout

app = command_group("Calibrate, call and invert two-channel SNP assays.")

Text = str | None


@dataclass(kw_only=True)
class Plate:
    data: Annotated[Path, Argument(help="A table, an HDF5 file, or a QuantStudio, Fluidigm, KASP or Luminex export.")]
    channels: Annotated[
        Text, Option(help="The columns of the first and the second allele, such as X,Y.  [default: an export's]")
    ] = None
    blanks: Annotated[
        Text, Option(help="COLUMN=VALUE, which marks the wells without template.  [default: an export's]")
    ] = None
    dataset: Annotated[
        Text, Option(help="The table in an HDF5 file, or the block of a Luminex export.  [default: Median]")
    ] = None

    def layout(self) -> "Layout":
        from scanfit import assay

        return assay.Layout(blanks=self.blanks, dataset=self.dataset)


@app.command()
@grouped
def simulate(
    output: Output,
    model: Annotated[Path | None, Option(help="A model file; by default the assay of Kouri (2008).")] = None,
    design: Annotated[str, Option(help="field, or plate for the 11 x 11 dilution and mixing plate.")] = "field",
    wells: Annotated[int, Option(help="How many field samples.")] = 264,
    blanks: Annotated[int | None, Option(help="More wells without template.  [default: 70 for a plate]")] = None,
) -> None:
    """Simulate fluorescence. With --csv, the table is what the other commands read."""
    from scanfit import assay

    output.check(model)
    output.store_and_deliver(assay.simulate(model, design=design, wells=wells, blanks=blanks, seed=output.seed))


@app.command()
@grouped
def calibrate(
    plate: Plate,
    reading: Reading,
    output: Output,
    model_out: Annotated[Path | None, Option(help="Write the model file, which `infer` reads, here.")] = None,
    concentrations: Annotated[str, Option(help="The columns of the known concentrations.")] = "x1,x2",
    model: Annotated[
        Path | None, Option(help="A model file with the protocol's constants and the PCR maximum.")
    ] = None,
    free_maximum: Annotated[
        bool, Option("--free-maximum", help="Fit the PCR maximum too, though no data determine it.")
    ] = False,
) -> None:
    """Fit the noise and the model to a dilution plate."""
    from scanfit import assay

    output.check(plate.data, model)
    check_outputs([model_out], [plate.data, model, output.out, output.csv, output.plot])
    result = assay.calibrate(
        plate.data,
        split(plate.channels) or None,
        concentrations=split(concentrations),
        model=model,
        free_maximum=free_maximum,
        layout=plate.layout(),
    )
    if model_out and result.converged:
        result.model.save(model_out)
    output.store_and_deliver(result)


@app.command()
@grouped
def call(
    plate: Plate,
    reading: Reading,
    output: LongOutput,
    by: Annotated[
        Text,
        Option(
            help="Find thresholds for each value of these columns, such as the marker.  [default: an export's assay]"
        ),
    ] = None,
    bootstrap: Annotated[int, Option(help="Resamples, for the thresholds' intervals.")] = 1000,
) -> None:
    """Call each well by the polar method."""
    from scanfit import assay

    output.check(plate.data)
    output.store_and_deliver(
        assay.call(
            plate.data,
            split(plate.channels) or None,
            by=split(by),
            layout=plate.layout(),
            bootstrap=bootstrap,
            seed=output.seed,
            run=output.run,
        )
    )


@app.command()
@grouped
def infer(
    plate: Plate,
    model: Annotated[Path, Option(help="The model file.")],
    reading: Reading,
    output: LongOutput,
    well: Annotated[
        int | None, Option(help="The well, counted from 1, whose posterior --plot draws.  [default: the least certain]")
    ] = None,
) -> None:
    """Give each well's posterior state and concentrations, and the population's prevalence."""
    from scanfit import assay

    output.check(plate.data, model)
    output.store_and_deliver(
        assay.infer(plate.data, split(plate.channels) or None, model, layout=plate.layout(), show=well, run=output.run)
    )


@app.command()
def crosstalk(
    match: Annotated[float, Option(help="The free energy of the matched primer's binding.")],
    mismatch: Annotated[float, Option(help="That of the mismatched primer's.")],
    celsius: Annotated[float, Option(help="The temperature of the ligation.")],
    unit: Annotated[str, Option(help="kcal or kJ, for each mole.")] = "kcal",
    as_json: Json = False,
) -> None:
    """Predict crosstalk from free energies."""
    from scanfit import assay

    ratio = assay.crosstalk(match, mismatch, celsius=celsius, unit=unit)
    text = f"Mismatched over matched ligation: {ratio:.4g}. The model's match probability: {1 / (1 + ratio):.4f}."
    print(json.dumps({"ratio": ratio, "match": 1 / (1 + ratio)}) if as_json else text)
