"""`scanfit qtl`."""

from scanfit.cli.common import command_group
from scanfit.cli.qtl import crosses, effects, models, scans

app = command_group("Map quantitative trait loci in experimental crosses.")

# In the order of the help text.
app.command()(crosses.summary)
app.command()(crosses.prepare)
app.command("map")(crosses.estimate_map)
app.command()(scans.scan)
app.command()(scans.scan2)
app.command()(models.search)
app.command()(models.fit)
app.command()(models.stepwise)
app.command()(effects.effects)
app.command()(crosses.simulate)
