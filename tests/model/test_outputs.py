"""What a model may return, and what it is told when it returns something else."""

import sys

import numpy as np
import pytest

import mcdist as mc
from tests.support import assert_near, bits, codes, run


def test_named_outputs_of_every_type_accumulate_in_float64():
    def model(rng, n, shift=0):
        u = rng.random(n)
        return {
            "flag": u < 0.25,
            "byte": np.full(n, 100, dtype=np.int8) + (u < 0.5),
            "single": (u + 4096).astype(np.float32),
            "grid": u[:, None, None] * np.arange(6).reshape(2, 3) + shift,
            "listed": list(u),
        }

    result = run(model, n=200_000, params={"shift": 2})
    for name, truth in {"flag": 0.25, "byte": 100.5, "single": 4096.5, "listed": 0.5}.items():
        assert_near(result.estimate(name), truth)
    assert_near(result.estimate("grid"), np.arange(6).reshape(2, 3) / 2 + 2)
    assert result.estimate("flag").params == {"shift": 2}


def test_one_replication_a_call():
    @mc.experiment(vectorized=False)
    def model(rng, sides=6):
        roll = int(rng.integers(1, sides + 1))
        return {"roll": roll, "pair": [roll, roll > 3]}

    result = run(model, n=3001)
    assert result.n == 3001 and model(np.random.default_rng(0))["roll"] in range(1, 7)
    assert_near(result.estimate("roll"), 3.5)
    assert_near(result.estimate("pair"), [3.5, 0.5])
    assert_near(run(model, n=3001, chunk_size=64).estimate("roll"), 3.5)


def test_a_long_curve_costs_no_matrix(tmp_path):
    def curve(rng, n):
        return rng.standard_normal((n, 1000)).cumsum(axis=1)

    estimate = run(curve, tmp_path / "s", n=5000).estimate()
    np.testing.assert_allclose(estimate.variance, np.arange(1, 1001), rtol=0.12)
    assert codes(estimate) == []
    assert sum(path.stat().st_size for path in (tmp_path / "s").rglob("*")) < 8 * 1000 * 1000 / 2


def test_extreme_scales_side_by_side():
    scales = np.array([1e-250, 1e-100, 1.0, 1e100, 1e250])

    def model(rng, n):
        z = rng.standard_normal(n)
        return {"scaled": (1 + z)[:, None] * scales, "far": 1e9 + z, "z": z}

    result = run(model, n=100_001)
    reference = result.estimate("z")
    np.testing.assert_allclose(result.estimate("scaled").stderr / scales, reference.stderr, rtol=1e-10)
    np.testing.assert_allclose(result.estimate("scaled").value / scales, 1 + reference.value, rtol=1e-10)
    assert result.estimate("far").stderr == pytest.approx(reference.stderr, rel=1e-6)
    assert reference.stderr == pytest.approx(100_001**-0.5, rel=0.02)
    assert "e+250" in str(result) or "e+249" in str(result)


def test_a_constant_has_no_error_and_says_so():
    estimate = run(lambda rng, n: np.full(n, 0.1), n=100_003).estimate()
    assert (estimate.value, estimate.stderr, codes(estimate)) == (0.1, 0, ["no-variation"])


def test_one_sample_has_no_error_bar():
    result = run(lambda rng, n: rng.random(n), n=1)
    (entry,) = result.to_dict()["estimates"]
    assert 0 < entry["value"] < 1 and (entry["stderr"], entry["ci"], entry["n"]) == (None, [None, None], 1)
    assert entry["warnings"] and "?" in str(result)


def test_a_reused_buffer_is_not_aliased():
    buffer = np.empty(1024)

    def reusing(rng, n):
        return rng.random(out=buffer[:n])

    assert bits(run(reusing, n=4096, chunk_size=16)) == bits(run(lambda rng, n: rng.random(n), n=4096, chunk_size=16))


def _raises(x):
    raise ZeroDivisionError("the solver diverged")


FAULTS = {
    "raises": (_raises, r"raised ZeroDivisionError: the solver diverged \(chunk \d+\)(.|\n)*in _raises"),
    "exits": (lambda x: sys.exit(4), r"called sys.exit\(4\) \(chunk \d+\)"),
    "nan": (lambda x: np.where(x > 0.5, np.nan, x), r'returned \d+ NaN in output "y" \(chunk \d+\)'),
    "infinity": (lambda x: np.where(x > 0.5, np.inf, x), r'infinite values in output "y" \(chunk'),
    "shape": (lambda x: x[1:], r'shape \(\d+,\) in output "y" for n=\d+ \(chunk'),
    "new axis": (lambda x: x[:, None], r"returned the outputs .* after .* \(chunk"),
    "text": (lambda x: x.astype(str), r'values in output "y" \(chunk'),
    "complex": (lambda x: x * 1j, r'complex number in output "y", which was real'),
    "none": (lambda x: None, r'returned None in output "y"'),
    "masked": (lambda x: np.ma.masked_greater(x, 0.5), r'NaN in output "y"'),
}


@pytest.mark.parametrize("kind", FAULTS)
def test_a_late_fault_is_named_and_finished_work_is_kept(kind, tmp_path):
    fault, pattern = FAULTS[kind]

    def model(rng, n):
        x = rng.random(n)
        return {"y": fault(x) if x.min() < 1e-6 else x}

    with pytest.raises(mc.ModelError, match=pattern) as caught:
        run(model, tmp_path / "s", n=1e8, chunk_size=1000)
    assert "mcdist/" not in str(caught.value).replace(str(tmp_path), "")
    stored = mc.load(tmp_path / "s")
    chunk = int(str(caught.value).partition(", chunk=")[2].partition(")")[0])
    assert stored.status == "failed" and chunk * 1000 / 2 <= stored.n <= chunk * 1000
    with pytest.raises(mc.ModelError, match=pattern):
        mc.verify(tmp_path / "s", chunk=chunk, model=model)


@pytest.mark.parametrize(
    ("model", "pattern"),
    [
        (lambda rng, n: rng.random(), "vectorized=False"),
        (lambda rng, n: rng.random((3, n)), r"one sample per row"),
        (lambda rng, n: {}, "empty output"),
        (lambda rng, n, rate: rng.random(n), 'needs the parameter "rate"'),
        (lambda rng, n: np.zeros((n, 100_001)), "over the limit"),
        (mc.experiment(bounds={"value": (0, 0.5)})(lambda rng, n: rng.random(n)), "outside its declared bounds"),
        (mc.experiment(controls={"valu": 0})(lambda rng, n: rng.random(n)), 'Did you mean "value"'),
    ],
)
def test_a_wrong_model_is_refused_before_a_store_exists(model, pattern, tmp_path):
    with pytest.raises(mc.Error, match=pattern):
        run(model, tmp_path / "s", n=100)
    assert not (tmp_path / "s").exists()


@pytest.mark.parametrize("settings", [{"sweep": {"steps": [1, 2]}}, {"method": "lhs"}], ids=["sharing", "steered"])
def test_an_error_calls_any_generator_of_ours_by_numpys_name(settings):
    def model(rng, n, steps=1):
        x = rng.random(n)
        return rng.randn(n) if (abs(x - 0.3) < 1e-6).any() else x

    with pytest.raises(mc.ModelError, match="'Generator' object has no attribute 'randn'"):
        run(model, n=1e7, **settings)


@pytest.mark.slow
def test_failed_replications_are_counted_on_request(client):
    def study(rng):
        x = rng.random()
        if x < 0.1:
            raise ArithmeticError("no convergence")
        return {"power": x > 0.55, "x": np.nan if x > 0.9 else x}

    tolerant = mc.experiment(vectorized=False, skip_failures=True)(study)
    result = run(tolerant, n=3000)
    estimate = result.estimate("power")
    assert_near(estimate, 0.35 / 0.8)
    assert abs(estimate.details["failed"] - 600) < 4.5 * 22 and estimate.interval == "clopper-pearson"
    assert codes(estimate) == ["failed-replications"] and "biased" in estimate.warnings[0].message
    assert bits(run(tolerant, n=3000, workers=None, client=client)) == bits(result)
    assert run(tolerant, atol=0.05).status == "complete"
    with pytest.raises(mc.ModelError):
        run(mc.experiment(vectorized=False)(study), n=3000)
    with pytest.raises(mc.ModelError, match="first 200 replications failed"):
        run(mc.experiment(vectorized=False, skip_failures=True)(lambda rng: 1 / 0), n=10)


def test_skipped_failures_are_counted_by_exception_with_one_traceback_each(client, tmp_path):
    def two_errors(rng):
        u = rng.random()
        if u < 0.1:
            raise np.linalg.LinAlgError("singular")
        return u if u > 0.3 else misspelt  # noqa: F821

    run(two_errors, tmp_path / "s", n=200, skip_failures=True, workers=None, client=client)
    found = mc.refine(tmp_path / "s", n=1000, model=two_errors, workers=0, progress=False)
    details = found.estimate().details
    assert details == run(two_errors, n=1000, skip_failures=True).estimate().details
    counts = {kind: failure["count"] for kind, failure in details["failures"].items()}
    assert list(counts) == ["NameError", "LinAlgError"] and sum(counts.values()) == details["failed"]
    assert abs(counts["NameError"] - 200) < 4.5 * 160**0.5
    assert str(found).count("The model's traceback") == 2 and "else misspelt" in str(found)
