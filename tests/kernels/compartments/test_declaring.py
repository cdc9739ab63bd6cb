"""What a declaration may say, and that nothing in it can run."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from episweep import EpisweepError, simulate
from episweep.kernels.compartments import functions
from episweep.kernels.compartments.declaration import parse_declaration
from episweep.kernels.compartments.expressions import OPERATIONS, parse, unparse
from episweep.kernels.compartments.program import Program, source_of
from tests.kernels.compartments.models import in_groups, model_of, sir


def with_rate(rate, method="exact"):
    return sir(method, flows={"infection": f"S -> I : {rate}"})


@pytest.mark.parametrize(
    ("declaration", "message"),
    [
        (with_rate("betta * S"), "flow infection: Unknown name 'betta'. Did you mean 'beta'"),
        (with_rate("beta S"), "flow infection: .* is not arithmetic"),
        (with_rate("__import__('os').system('true')"), "is not arithmetic"),
        (with_rate("open(1)"), "Unknown function 'open'"),
        (with_rate("S.real"), "is not arithmetic"),
        (with_rate("[x for x in S]"), "is not arithmetic"),
        (with_rate("'1'"), "not a finite number"),
        (with_rate("1e999"), "not a finite number"),
        (with_rate("max(S)"), "takes two or more"),
        (with_rate("mix(I)"), "groups and contacts"),
        (with_rate("S + " * 600 + "S"), "flow infection: it is past the limit"),
        (with_rate("(" * 40 + "S" + ")^2" * 40), "past the limit"),
        (with_rate("-" * 1500 + "S"), "flow infection"),
        (sir("ode", outputs={}, flows={"f": "S to I"}), "flow f: it must look like"),
        (sir("ode", outputs={}, flows={"f": "S -> X : 1"}), "flow f: Unknown compartment 'X'"),
        (sir("ode", outputs={}, flows={"f": "0.5 S -> I : 1"}), "flow f: '0.5 S' is not"),
        (sir("ode", flows={"S": "S -> I : 1"}), "name S twice"),
        (sir("euler"), "method = 'euler' is not allowed"),
        (sir("ode", initial={"S": "I"}), "initial count of S: Unknown name 'I'"),
        (sir("ode", parameters={"t": 1}), "name t in .* is taken"),
        (sir("ode", flow={}), "Did you mean 'flows'"),
        (in_groups("ode", [[1, 2, 3], [4, 5, 6]]), "2 × 3, but 2 groups need 2 × 2"),
        (in_groups("ode", [[1, -2], [4, 5]]), "none may be negative"),
        (in_groups("ode", N=[1, 2, 3]), "parameter N: it lists 3 values, but there are 2"),
    ],
)
def test_a_mistake_is_named(declaration, message):
    with pytest.raises(EpisweepError, match=message):
        model_of(declaration)


_WORDS = [
    *"SIt012()+-*/%^<>,.:=#[]{}'\"\\_ \n",
    "beta",
    "**",
    " if ",
    " else ",
    " and ",
    "not ",
    "1e3",
]
_WORDS += [
    "exp(",
    "min(",
    "sin(",
    "lambda",
    "__class__",
    "eval(",
    "exec(",
    "import ",
    "v",
    "functions",
]
_OURS = re.compile(
    r"[xs]\d+|signed|while|break|int|not|and|INFINITY|v|i|lanes|stage|_+|def|arithmetic|if|else|for|in|range|functions|e"
)
_FORMULAS = st.recursive(
    st.sampled_from(["S", "t", "beta", "2", "0.5"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(
            [
                f"({{}} {sign} {{}})"
                for sign in ["+", "-", "*", "/", "^", "%", "<", ">=", "!=", "or"]
            ]
            + ["-{}", "tanh({})", "max({}, {})", "({} if {} else 1)"]
        ),
        inner,
        inner,
    ),
    max_leaves=8,
)


@settings(max_examples=600)
@given(
    st.lists(st.sampled_from(_WORDS), max_size=9).map("".join) | st.text(max_size=12) | _FORMULAS
)
def test_any_text_is_refused_or_becomes_code_of_our_own_words(rate):
    try:
        declaration = parse_declaration(with_rate(rate))
    except EpisweepError as refusal:
        assert str(refusal).startswith("The flow infection")
        return
    source = source_of(Program(declaration))
    compile(source, "generated", "exec")
    words = set(re.findall(r"[^\W\d]\w*", source.replace("_interval", ""))) - set(OPERATIONS)
    assert all(map(_OURS.fullmatch, words)) and not set(source) & set("'\"\\#;")
    tree = declaration.flows["infection"].rate
    assert (
        parse(
            unparse(tree),
            {name: name for name in [*declaration.curves, *declaration.parameters, "t"]},
        )
        == tree
    )


_JUNK = st.recursive(
    st.none()
    | st.booleans()
    | st.floats()
    | st.integers()
    | st.sampled_from(["", "S", "N", "young"]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(
            st.sampled_from(["S", "N", "default", "low", "young", "old", 3]), inner, max_size=3
        )
    ),
    max_leaves=5,
)


@settings(max_examples=300)
@given(st.sampled_from([*in_groups("ode"), "active", "description"]), _JUNK, st.booleans())
def test_any_value_of_any_key_is_taken_or_refused(key, junk, is_entry):
    declaration = in_groups("ode")
    old = declaration.get(key)
    declaration[key] = old | {next(iter(old)): junk} if is_entry and isinstance(old, dict) else junk
    try:
        assert model_of(declaration).curves
    except EpisweepError as refusal:
        assert str(refusal)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@given(
    st.sampled_from(list(OPERATIONS)),
    st.lists(st.tuples(*[st.integers(-40, 40)] * 3), min_size=3, max_size=3),
)
@settings(max_examples=500)
def test_a_span_holds_every_value_and_our_functions_are_numpys(name, triples):
    span = getattr(functions, f"{name}_interval")
    triples = [sorted(x / 4 for x in each) for each in triples[: span.py_func.__code__.co_argcount]]
    ours = call(name, span, tuple((low, high) for low, _, high in triples))
    value = OPERATIONS[name](*(np.float64(each[1]) for each in triples))
    if np.isfinite(value):
        if hasattr(functions, name):
            found = call(name, getattr(functions, name), tuple(each[1] for each in triples))
            assert found == pytest.approx(value, rel=1e-13, abs=1e-15)
        is_defined = name != "power" or triples[0][1] >= 0 or triples[1][0] == triples[1][2]
        slack = 1e-12 * max(1, abs(value))
        assert not is_defined or not (ours[0] > value + slack or ours[1] < value - slack)


_CALLERS = {}


def call(name, helper, arguments):
    """A helper can be called by compiled code alone."""
    import numba

    if helper not in _CALLERS:
        _CALLERS[helper] = numba.njit(error_model="numpy")(lambda given: helper(*given))
    return _CALLERS[helper](arguments)


def test_values_by_group_in_a_sweep():
    model = in_groups("ode")
    runs = simulate(model, N={"young": [100, 200], "old": 50}, first_old=0, t_max=1)
    assert runs["S_by_group"].isel(time=0, replica=0).values.tolist() == [[90, 50], [190, 50]]
    assert runs["N_young"].values.tolist() == [100, 200]
    assert simulate(model, N=[30, 40], t_max=1)["S"][:, 0, 0].values.tolist() == [40, 60]
    for mistake, message in [
        ({"N": {"yuong": 1}}, "Did you mean 'young'"),
        ({"N": 5, "N_old": 4}, "Keep one"),
        ({"first": 999}, "initial count of S"),
    ]:
        with pytest.raises(EpisweepError, match=message):
            simulate(model, **mistake)


def staged(*more, infection="S -> E1 : S * I / 99", **keys):
    flows = [infection, "E1 -> E2 : E1", "E2 -> I : E2", "I -> H : I", "H -> R : H", *more]
    initial = dict.fromkeys(["S", "E1", "E2", "I", "A", "W", "H", "R"], 1)
    return {"initial": initial, "flows": {f"f{k}": each for k, each in enumerate(flows)}} | keys


@pytest.mark.parametrize(
    ("declaration", "active"),
    [
        (staged("R -> S : R", "S -> I : 0.001 * S"), ["E1", "E2", "I"]),
        (staged(infection="S -> I : S * (I + A) / (S + I + A + R)"), ["E1", "E2", "A", "I"]),
        (staged("-> W : I", infection="S -> E1 : S * W * (1 - R / 99)"), ["E1", "E2", "W", "I"]),
        (staged(flows={"f": "S -> I : S * I", "g": "I -> H : I", "k": "R -> S : R"}), None),
        (staged(active="I"), None),
        (sir("ode", initial={"S": 9, "E": 1, "I": 0}, flows={"infection": "E -> I : E"}), None),
        (in_groups("ode"), None),
    ],
)
def test_it_names_the_carriers_that_the_default_of_active_leaves_out(declaration, active):
    with warnings.catch_warnings(record=True, action="always") as caught:
        model_of(declaration)
    advised = [re.search(r"active = (\[.*\])", str(each.message))[1] for each in caught]
    assert advised == ([str(active).replace("'", '"')] if active else [])


def test_the_command_prints_the_model_as_understood(cli):
    Path("m.toml").write_text('[initial]\nP = 9\nQ = 0\n[flows]\nf = "2P→Q: P*(P−1)/2"\n', "utf-8")
    assert "f: 2 P -> Q : P * (P - 1) / 2" in cli("models", "m.toml").out
    assert "This declares a model" in cli("run", "m.toml").err
