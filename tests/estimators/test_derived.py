"""Derived statistics: their values, their errors under every method, and their language."""

import contextlib
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mcdist as mc
from mcdist.model.formulas.syntax import FormulaError, parse
from tests.methods.life import check_life
from tests.support import assert_near, cli, cli_json, codes, run


def pair(rng, n, theta=0.0, scale=1.0):
    x, y = rng.standard_normal((2, n))
    return {"a": theta + scale * x, "b": theta + scale * (0.6 * x + 0.8 * y)}


MOMENTS = {"v": "var(a)", "s": "std(b)", "c": "cov(a, b)", "rho": "corr(a, b)", "rmse": "sqrt(mean((a - theta)**2))"}


@pytest.mark.parametrize(("theta", "scale"), [(0, 1), (1e8, 1), (-3e-90, 1e-100), (1e60, 1e55)])
def test_the_usual_statistics_and_their_errors_at_any_scale(theta, scale):
    n = 200_000
    result = run(pair, n=n, derived=MOMENTS, params={"theta": theta, "scale": scale}, keep=True)
    a, b = ((result.samples()[name] - theta) / scale for name in "ab")
    expected = {  # the value, and the asymptotic error times √n
        "v": (np.var(a) * scale**2, math.sqrt(2) * scale**2),
        "s": (np.std(b) * scale, scale / math.sqrt(2)),
        "c": (np.cov(a, b, ddof=0)[0, 1] * scale**2, math.sqrt(1.36) * scale**2),
        "rho": (np.corrcoef(a, b)[0, 1], 0.64),
        "rmse": (np.sqrt(np.mean(a**2)) * scale, scale / math.sqrt(2)),
    }
    for name, (value, error) in expected.items():
        estimate = result.estimate(name)
        assert estimate.value == pytest.approx(value, rel=1e-9, abs=0) and not estimate.warnings
        assert estimate.stderr * math.sqrt(n) == pytest.approx(error, rel=0.03, abs=0)


@pytest.mark.parametrize("method", ["antithetic", "lhs", "stratified", "sobol", "auto"])
def test_variance_reduction_holds_for_formulas(method):
    result = run(pair, n=2**15, derived=MOMENTS, method=method)
    for name, truth in {"v": 1, "s": 1, "c": 0.6, "rho": 0.6, "rmse": 1}.items():
        assert_near(result.estimate(name), truth, errors=5)


@pytest.mark.slow
def test_a_run_with_formulas_and_a_fan_has_one_life(client, tmp_path, monkeypatch):
    def walk(rng, n):
        path = rng.standard_normal((n, 3)).cumsum(axis=1)
        return {"last": path[:, -1], "path": path}

    question = {"derived": {"v": "var(path)", "rho": "corr(path[0], last)"}, "quantiles": 0.5, "chunk_size": 2048}
    check_life(walk, question, 0, 50_000, client, tmp_path, monkeypatch)


@pytest.mark.parametrize("normalized", [False, True])
def test_weights_apply_to_formulas(normalized):
    @mc.experiment(log_weight="lw", self_normalize=normalized)
    def wide(rng, n):
        x = rng.normal(0, 2, n)
        return {"x": 5 + x, "lw": np.log(2) - 3 * x * x / 8 + 900 * normalized}

    result = run(wide, n=1e5, derived={"v": "var(x)", "kurtosis": "mean((x - mean(x))**4) / v**2"})
    assert_near(result.estimate("v"), 1)
    assert_near(result.estimate("kurtosis"), 3)


def test_controls_narrow_a_formula():
    def model(rng, n):
        x = rng.standard_normal(n)
        return {"y": x + 0.1 * rng.standard_normal(n), "square": x * x}

    plain = run(model, n=1e5, derived={"v": "var(y)"}).estimate("v")
    controlled = run(mc.experiment(controls={"square": 1})(model), n=1e5, derived={"v": "var(y)"}).estimate("v")
    assert_near(controlled, 1.01)
    assert controlled.stderr < plain.stderr / 4


def test_a_formula_has_a_paired_difference_and_takes_each_points_parameters():
    result = run(
        pair, n=1e5, derived={"s": "std(a)", "z": "s / scale"}, sweep={"scale": [1, 1.01]}, baseline={"scale": 1}
    )
    assert_near(difference := result.estimate("s-baseline", scale=1.01), 0.01)
    assert difference.stderr < 1e-4
    assert result.estimate("z", scale=1.01).value == pytest.approx(result.estimate("z", scale=1).value)


@pytest.mark.slow
def test_formulas_skip_what_is_undefined_or_failed_and_read_labels():
    def trial(rng):
        u = rng.random()
        if rng.random() < 0.1:
            raise RuntimeError("did not converge")
        shares = pd.Series({"north": u, "south": 1 - u})
        return {"u": u, "late": u if u > 0.5 else None, "side": "high" if u > 0.75 else "low", "net loss": shares}

    derived = {
        "v": "var(late)",
        "odds": "mean(side == 'high') / mean(side != 'high')",
        "r": "corr(`net loss`['south'], u^2)",
        "inside": "mean(0.2 < u <= 0.6)",
    }
    result = run(trial, n=1500, derived=derived, undefined="late", skip_failures=True)
    for name, truth in {"v": 1 / 48, "odds": 1 / 3, "r": -math.sqrt(15) / 4, "inside": 0.4}.items():
        assert_near(result.estimate(name), truth)
        assert "failed-replications" in codes(result.estimate(name))


def test_a_tolerance_holds_a_formula():
    estimate = run(pair, rtol=0.003, outputs="rho", derived={"rho": "corr(a, b)"}).estimate("rho")
    assert 0.9 < (estimate.ci[1] - estimate.value) / (0.003 * estimate.value) <= 1


def test_a_chain_has_formulas_too():
    normal = mc.chain(0.0, mc.laws.RandomWalk(lambda x: -((x - 3) ** 2) / 8))
    assert_near(run(normal, n=2e5, derived={"s": "std(value)"}).estimate("s"), 2)


@pytest.mark.parametrize(
    ("formula", "params", "code"),
    [
        ("corr(a, 0 * b)", {}, "unstable-formula"),
        ("1 / mean(a - mean(a) + 1e-4 * b)", {}, "unstable-formula"),
        ("mean(a**2) - mean(a)**2", {"theta": 1e8}, "unstable-formula"),
        ("var(exp(3 * a))", {}, "heavy-tail"),
    ],
)
def test_a_formula_whose_interval_may_fail_warns(formula, params, code):
    assert code in codes(run(pair, n=1e5, derived={"f": formula}, params=params).estimate("f"))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("__import__('os').getcwd()", "is not part of a formula"),
        ("eval('1')", 'no function "eval"'),
        ("a.mean()", r"Write mean\(a\)"),
        ("median(a)", "setting quantiles"),
        ("var(aa)", 'no output, parameter or earlier formula "aa"'),
        ("a + 1", r"Use a statistic of it: mean\(a\)"),
        ("2 * theta", "names no output"),
        ("corr(a)", "takes 2 arguments"),
        ("var(a, ddof=1)", "without keywords"),
        ("mean(a) > 0", "jumps"),
        ("mean(abs(a - mean(a)))", "Estimate the inner one first"),
        ("var(a[3])", "does not fit the shape"),
        ("mean(a", "cannot be read"),
        ("mean(a)" + "+1" * 1500, "over the limit"),
    ],
)
def test_a_faulty_formula_is_refused_before_anything_is_stored(tmp_path, formula, message):
    with pytest.raises(mc.InputError, match=message):
        run(pair, tmp_path / "store", n=100, derived={"f": formula})
    assert not (tmp_path / "store").exists()


def test_a_formula_may_be_pasted_from_a_paper():
    pasted, typed = "mean(a\u00a0–\u2009b ≤ 2×`a – b`÷3 ≠ −1)", "mean(a - b <= 2*`a – b`/3 != -1)"
    assert parse(pasted) == parse(typed)


def test_a_formula_that_fails_in_a_sample_says_so():
    with pytest.raises(mc.ModelError, match=r'formula of "f".*is nan in a sample.*where\('):
        run(pair, n=100, derived={"f": "mean(log(a))"})


_WORDS = [*"ab()[],+-*/^<`'\":.=&1 ", "mean(", "var(", "**", "1e400", " if ", " else ", "lambda", " and ", "\0", "é"]


@settings(max_examples=400, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(_WORDS), max_size=12).map("".join))
def test_any_text_is_a_tree_of_known_operations_or_a_formula_error(text):
    from mcdist.model.formulas.operations import OPERATIONS, STATISTICS

    with contextlib.suppress(FormulaError):
        ops = {node.op for node in parse(text).walk()}
        assert ops <= {*OPERATIONS, *STATISTICS, "name", "number", "text", "index", "reduce"}


_TERMS = st.recursive(
    st.sampled_from(["a", "b", "2", "mean(a)", "mean(b)"]),
    lambda inner: st.tuples(inner, st.sampled_from("+-*"), inner).map(lambda parts: f"({' '.join(parts)})"),
    max_leaves=5,
)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(_TERMS)
def test_any_polynomial_has_the_value_that_numpy_gives_it(term):
    result = run(pair, n=300, derived={"f": f"mean(a * {term})"}, params={"theta": 3}, keep=True)
    expected = eval(f"mean(a * {term})", {"mean": np.mean, **result.samples()})
    assert result.estimate("f").value == pytest.approx(expected, rel=1e-10, abs=1e-10)


def test_the_command_takes_formulas_and_shows_them_without_the_model(tmp_path):
    (model := tmp_path / "m.py").write_text("def m(rng, n):\n    return rng.exponential(2, n)\n")
    words = ("--store", tmp_path / "s", "-n", 1e4, "--seed", 1, "--workers", 0)
    cli("run", f"{model}:m", *words, "--derived", "cv=std(value) / mean(value)", "--derived", "p=mean(value>=2)")
    model.unlink()
    values = {each["name"]: each["value"] for each in cli_json("show", tmp_path / "s")["estimates"]}
    assert values == pytest.approx({"value": 2, "cv": 1, "p": math.exp(-1)}, rel=0.06)
