"""A PEtab problem, of version 1 or 2, as a checked problem.

The `petab` library gives the schema of the YAML file, the grammar of formulas, and the writers. Its loaders and
checks are not called: they follow URLs, and hand a model's initial assignments to `sympify`, which runs them as code.
"""
