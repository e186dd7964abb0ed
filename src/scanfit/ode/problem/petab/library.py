"""What is used of the `petab` library, which takes seconds to import.

Its public way to read a formula goes through SymPy, which rewrites it. So we take the parser behind that, which is
private, and accept only the versions of the library that have been tried.
"""

from scanfit.runtime.errors import InputError

try:
    from antlr4 import CommonTokenStream, InputStream
    from jsonschema import ValidationError
    from petab.v1 import write_parameter_df, write_simulation_df
    from petab.v1.math._generated.PetabMathExprLexer import PetabMathExprLexer
    from petab.v1.math._generated.PetabMathExprParser import PetabMathExprParser
    from petab.v1.math.sympify import MathErrorListener
    from petab.v1.yaml import validate_yaml_syntax
except ImportError:
    raise InputError("A PEtab problem needs the petab library: pip install 'scanfit[petab]'.") from None

__all__ = [
    "CommonTokenStream",
    "InputStream",
    "MathErrorListener",
    "PetabMathExprLexer",
    "PetabMathExprParser",
    "ValidationError",
    "validate_yaml_syntax",
    "write_parameter_df",
    "write_simulation_df",
]
