"""Seeded property tests of the table reader, the formula parser, the HDF5 store and the certified search."""

import csv
import gzip
import io
import math
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from searches import Problem

from scanfit import InputError, qtl
from scanfit.formula.parse import parse
from scanfit.io import table as tables
from scanfit.io.frame import frame_of, read_frame
from scanfit.io.output import write_csv
from scanfit.io.source import decode
from scanfit.io.store import creating, opening, read_record, write_record

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)
WORDS = st.text("abéß7 ,;\"'=+-@$/", min_size=1, max_size=8).map(lambda word: f"{word.strip()}z")
VALUES = st.one_of(st.floats(allow_infinity=False), st.integers(-9999, 9999).map(lambda n: n / 1000))


@seeded
@given(
    st.lists(st.tuples(WORDS, VALUES, VALUES), min_size=1, max_size=12),
    st.sampled_from([(",", "."), ("\t", "."), (";", "."), (";", ","), ("\t", ","), (",", ",")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from(["", "Plate 7\n"]),
    st.sampled_from(["", "NA", "n/a", "#N/A", "."]),
    st.sampled_from([bytes, gzip.compress]),
)
def test_a_table_is_read_rightly_or_refused_as_ambiguous(rows, marks, encoding, end, title, missing, pack):
    text, rows = io.StringIO(), [(f"w{name}", *values) for name, *values in rows]
    cells = [[name, *(missing if x != x else repr(x).replace(".", marks[1]) for x in xs)] for name, *xs in rows]
    csv.writer(text, delimiter=marks[0], lineterminator=end).writerows([["name", "a", "b"], *cells])
    try:
        frame = frame_of(tables.Table(decode("t", pack((title + text.getvalue()).encode(encoding)))), {})
    except InputError as error:
        assert marks[1] == "," and "--decimal" in str(error)
        return
    assert frame.text("name").tolist() == [row[0] for row in rows]
    np.testing.assert_array_equal([frame.numeric("a"), frame.numeric("b")], np.transpose([row[1:] for row in rows]))


@seeded
@given(
    st.one_of(
        st.text('a1,;"\n\t #.', max_size=40),
        st.lists(st.sampled_from(["1,2\n", "a,\n", ",\n", "\n", '"x\ny",3\n', "1\n"])).map("".join),
    ),
    st.integers(1, 20),
)
def test_reading_in_slabs_equals_reading_row_by_row(body, slab):
    def attempt(read):
        try:
            return read(tables.Table(decode("t", f"a,b\n{body}".encode())))
        except InputError as error:
            return str(error)[:2]

    def in_slabs(table):
        lines, cells = table.columns()
        return list(zip(lines.tolist(), cells.T.tolist(), strict=True))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tables, "_SLAB", slab)
        assert attempt(in_slabs) == attempt(list)


@seeded
@given(st.lists(WORDS.filter(lambda word: not word.startswith("'")), min_size=1, max_size=5))
def test_names_that_we_write_are_no_formulas_and_come_back(tmp_path_factory, names):
    path = tmp_path_factory.getbasetemp() / "names.csv"
    write_csv(path, {"=name": names, "value": [-1.5] * len(names)})
    rows = list(csv.reader(path.read_text().splitlines()))
    assert not any(row[0][0] in "=+-@" for row in rows) and rows[1][1] == "-1.5"
    assert read_frame(path).text("=name").tolist() == names


NAMES = {"E": 1.5, "lambda": 0.25, "I": 2.0, "a.b": 3.0}
LEAVES = st.one_of(st.sampled_from(list(NAMES.items())), st.floats(0, 9).map(lambda x: (repr(x), x)))
OPERATIONS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power, "**": np.power}


def larger(parts):
    return st.one_of(
        st.tuples(parts, st.sampled_from(list(OPERATIONS)), parts).map(
            lambda p: (f"({p[0][0]} {p[1]}{p[2][0]})", OPERATIONS[p[1]](p[0][1], p[2][1]))
        ),
        st.tuples(st.sampled_from(["sin", "tanh", "abs"]), parts).map(
            lambda p: (f"{p[0]}({p[1][0]})", getattr(np, p[0])(p[1][1]))
        ),
        parts.map(lambda p: (f"(-{p[0]})", -p[1])),
    )


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@seeded
@given(st.recursive(LEAVES, larger, max_leaves=12))
def test_a_formula_has_the_value_of_its_tree(formula):
    assert parse(formula[0], "f").evaluate(NAMES) == pytest.approx(formula[1], rel=1e-9, nan_ok=True)


@seeded
@given(st.lists(st.sampled_from([*"x1e.()+-*/^,`'[]=: ", "exp", "__import__", "if", "\n"]), max_size=12).map("".join))
def test_any_text_is_a_formula_or_gets_a_message(text):
    try:
        term = parse(text, "f")
    except InputError as error:
        assert str(error).startswith("f: ")
    else:
        assert term.evaluate(dict.fromkeys(term.names, 1.0)).shape == ()


@dataclass
class Record:
    text: str
    names: tuple[str, ...]
    array: np.ndarray
    number: float | None


TEXTS = st.text(st.characters(codec="utf-8", exclude_characters="\0")) | st.sampled_from(["a/b", "..", "$x$"])
ARRAYS = arrays(st.sampled_from(["f8", "f4", "i8", "?"]), array_shapes(min_side=0, max_side=3))


@seeded
@given(st.builds(Record, TEXTS, st.lists(TEXTS, max_size=3).map(tuple), ARRAYS, st.none() | st.floats(-math.inf)))
def test_a_record_survives_hdf5(tmp_path_factory, record):
    with creating(path := tmp_path_factory.getbasetemp() / "record.h5", "test") as file:
        write_record(file, record)
    with opening(path) as file:
        again = read_record(file, Record)
    np.testing.assert_array_equal(again.array, record.array, strict=True)
    assert (again.text, again.names, again.number) == (record.text, record.names, record.number)


GAPS_CM = st.sampled_from([0.0, 1e-7, 0.01, 0.5, 3.0, 8.0, 8.0, 14.0, 40.0])
FORMS = [(1, "none"), (2, "none"), (2, "pairs"), (3, "none"), (3, "1:2"), (3, "pairs"), (4, "none"), (4, "1:2,3:4")]
DESIGNS = [{}, {}, {"covar": ["a"]}, {"covar": ["a", "b"]}, {"intcovar": ["b"]}, {"covar": ["b"], "weights": "w"}]
MOST_MODELS = 30_000


@st.composite
def hard_searches(draw):
    """Few individuals, so that classes are empty; tied markers; and perhaps a chromosome twice, so that models tie."""
    rng = np.random.default_rng(seed := draw(st.integers(0, 10**6)))
    cross_type, n = draw(st.sampled_from(["bc", "f2", "risib"])), draw(st.sampled_from([24, 45, 90]))
    names = draw(st.sampled_from([["1"], ["1", "2"], ["1", "X"], ["1", "2", "X"]]))
    genetic_map = {name: np.cumsum([0.0, *draw(st.lists(GAPS_CM, max_size=5))]) for name in names}
    base = qtl.simulate(
        cross_type, n, genetic_map=genetic_map, missing=draw(st.sampled_from([0, 0.3])), seed=seed
    ).cross
    calls, chromosomes, positions = base.calls.T, base.marker_chromosomes, base.positions_cm
    if draw(st.booleans()):
        twice = chromosomes == "1"
        calls, positions = np.hstack([calls[:, twice], calls]), np.append(positions[twice], positions)
        chromosomes = np.append(["9"] * twice.sum(), chromosomes)
    traits = {name: base.traits[name] for name in base.traits.names}
    traits |= {"a": rng.normal(size=n), "b": np.arange(n) % 2.0, "w": rng.uniform(0.3, 3, n)}
    traits["y"] = draw(st.sampled_from([rng.normal(size=n), rng.standard_cauchy(n), 1.0 * (np.arange(n) < 3)]))
    cross = qtl.cross_from_arrays(
        np.array(list("-AHBDC"))[calls],
        chromosomes=chromosomes,
        positions_cm=positions,
        traits=traits,
        cross_type=cross_type,
    )
    grid = qtl.Grid(
        step=draw(st.sampled_from([0, 1.0, 2.5, 6.0])),
        error_prob=draw(st.sampled_from([1e-9, 1e-4, 0.02])),
        map_function=draw(st.sampled_from(["haldane", "kosambi"])),
    )
    design, min_distance = qtl.Design(**draw(st.sampled_from(DESIGNS))), draw(st.sampled_from([0, 0.3, 5, 12]))
    try:
        problem = Problem(cross, *draw(st.sampled_from(FORMS)), 8, design, grid, min_distance)
        problem.study.require_room(problem.plan.n_loci, len(problem.plan.pairs))
    except InputError:
        assume(False)
    assume(problem.plan.n_models < MOST_MODELS)
    for trait, strength in enumerate([1.0, 30.0]):  # two traits have QTL
        vectors = problem.space.vectors
        problem.values[trait, -1] += strength / n**0.5 * vectors[rng.integers(len(vectors), size=2)].sum(axis=0)
    problem.values = problem.orthonormal(problem.values)
    return problem


@seeded
@given(hard_searches())
def test_the_search_for_many_traits_equals_exhaustive_search(problem):
    best = problem.search()
    assert best.certified.all()
    np.testing.assert_allclose(best.values, problem.in_turn(prune=False), rtol=0, atol=1e-10)
