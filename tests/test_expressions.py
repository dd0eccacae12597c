"""The expression language, against Python's own reading of the same text."""

import math

import pytest
from cosigma.blocks.equations import evaluate
from cosigma.blocks.errors import InputError
from hypothesis import given, settings
from hypothesis import strategies as st

VALUES = {"a": 1.5, "b": -0.25}
OPERATORS = ["+", "-", "*", "/", "%", "<", "<=", ">", "==", "!=", "and", "or"]
FORMS = ["({})", "-{}", "(not {})", "sin({})", "abs({})", "min({}, {})", "({} if {} else {})", "-({})**2.0"]


@st.composite
def texts(draw, depth=4):
    if depth == 0 or draw(st.integers(0, 4)) == 4:
        return draw(st.sampled_from(["a", "b", "pi", "0", "2", "1e-1", ".5", "3."]))
    form = draw(st.sampled_from([*FORMS, *(f"{{}} {op} {{}}" for op in OPERATORS)]))
    return form.format(*(draw(texts(depth - 1)) for _ in range(form.count("{}"))))


@settings(derandomize=True, max_examples=200, deadline=None)
@given(texts())
def test_text_means_what_it_means_in_python(text):
    try:
        expected = eval(text, {"sin": math.sin, "pi": math.pi, **VALUES})
    except ZeroDivisionError:
        return
    assert evaluate(text, VALUES) == pytest.approx(float(expected))


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.text("ab019.e_+-*/%^()<>=, \n[é²") | st.text(max_size=12))
def test_any_text_gives_a_number_or_a_refusal(text):
    try:
        assert math.isfinite(evaluate(text, VALUES))
    except InputError as error:
        assert error.faults


@pytest.mark.parametrize(
    ("text", "expected"),
    [("2**3**2", 512), ("-2**2", -4), ("2**-1*4", 2), ("1 if 0 else 2 if 0 else 3", 3), ("wrap(7)", 7 - math.tau)],
)
def test_precedence(text, expected):
    assert evaluate(text, {}) == pytest.approx(expected)


def test_own_names_win_and_may_be_dotted():
    assert evaluate("(log.T1 + pi)*lambda + log(1)", {"log.T1": 20, "pi": 3, "lambda": 2}) == 46


def test_a_long_sum_is_not_deep():
    assert evaluate("+".join(["a"] * 10_000), VALUES) == 15_000


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a^2", r"'\*\*'"),
        ("a.real", "unknown name 'a.real'"),
        ("sine(a)", "did you mean 'sin'"),
        ("2a", "operator"),
        ("a(b + 1)", "to multiply"),
        ("clip(a)", "3 arguments"),
        ("(a", r"expected '\)'"),
        ("1/0", "no finite value"),
        ("", "empty"),
        pytest.param("(" * 500 + "1" + ")" * 500, "100 deep", id="deep"),
        pytest.param("1+" * 300_000, "500,000 characters", id="long"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        evaluate(text, VALUES)
