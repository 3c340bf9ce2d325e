"""pandas outputs are matched by label."""

import pandas as pd
import pytest

import mcdist as mc
from tests.support import HERE, assert_near, bits, codes, run

single = mc.experiment(vectorized=False)
SHARES = [0.3, 0.3, 0.4]


def counted(rng, size=50, p=SHARES, names="abc"):
    return pd.Series(rng.choice(list(names), size, p=p)).value_counts(normalize=True)


def test_shares_are_averaged_and_shown_by_label(tmp_path, client):
    result = run(single(counted), tmp_path / "s", n=200)
    assert_near(result.estimate(), SHARES)
    assert result.estimate().details["labels"] == [["a", "b", "c"]] and "value[c]" in str(mc.load(tmp_path / "s"))
    assert list(result.to_pandas().element_label) == ["a", "b", "c"] and list(result.to_pandas().element) == list("012")
    assert result.to_xarray()["value"].sel(value_axis0="c") == result.estimate().value[2]
    assert [each.get_text() for each in result.plot().axes[0].get_xticklabels()] == ["a", "b", "c"]
    grown = mc.refine(tmp_path / "s", n=300, model=single(counted), client=client, progress=False)
    assert bits(grown) == bits(run(single(counted), n=300))
    run(single(counted), tmp_path / "t", n=200, seed=2)
    assert_near(mc.merge([tmp_path / "s", tmp_path / "t"]).estimate(), SHARES)


@pytest.mark.parametrize(
    ("model", "name", "truth"),
    [
        (single(lambda rng: counted(rng, size=3)), "value", SHARES),  # where a count of 0 is left out
        (single(lambda rng: counted(rng, names=[10, 9, 8])), "value", SHARES[::-1]),
        (single(lambda rng: {"share": counted(rng), "other": rng.random()}), "share", SHARES),
        (single(lambda rng: pd.DataFrame({"share": counted(rng)})), "share", SHARES),
        (single(lambda rng: counted(rng).rename("x").sample(frac=1, random_state=rng)), "value", SHARES),
        (single(lambda rng: {"t": pd.DataFrame({"x": counted(rng)}).T}), "t", [SHARES]),
        (single(lambda rng: [counted(rng), counted(rng)]), "value", [SHARES, SHARES]),
        (single(lambda rng: counted(rng).to_xarray()), "value", SHARES),
        (lambda rng, n: [counted(rng) for _ in range(n)], "value", SHARES),
    ],
)
def test_wherever_the_labels_stand(model, name, truth):
    assert_near(run(model, n=256, chunk_size=32).estimate(name), truth)


def test_a_steady_order_is_kept_and_a_ratio_and_a_control_match_labels():
    @mc.experiment(vectorized=False, ratios={"r": ("top", "bottom")}, controls={"c": pd.Series({"a": 5.5, "z": 0.5})})
    def model(rng):
        top, bottom = pd.Series({"z": 2.0, "a": 30.0}) + rng.normal(size=2), pd.Series({"a": 10.0, "z": 1.0})
        return {"top": top, "bottom": bottom, "c": pd.Series({"z": rng.random(), "a": 5 + rng.random()})}

    ratio = run(model, n=200).estimate("r")
    assert ratio.details["labels"] == [["z", "a"]] and not ratio.warnings
    assert_near(ratio, [2, 3])


@pytest.mark.parametrize(
    ("model", "truth"),
    [
        (lambda rng: pd.Series(rng.random(99)).nlargest(2), [0.99, 0.98]),
        (lambda rng: pd.Series(rng.random(4)).sort_values(), [0.2, 0.4, 0.6, 0.8]),
        (lambda rng: pd.cut(pd.Series(rng.random(200)), 2).value_counts(normalize=True, sort=False), [0.5, 0.5]),
    ],
)
def test_labels_that_never_settle_are_averaged_by_position_with_a_warning(model, truth):
    estimate = run(single(model), n=200).estimate()
    assert codes(estimate) == ["labels-differ"]
    assert_near(estimate, truth)


def test_only_a_count_is_zero_where_it_is_missing():
    def means(rng):
        return pd.DataFrame({"group": rng.choice(list("abc"), 4), "count": 10.0}).groupby("group")["count"].mean()

    with pytest.raises(mc.ModelError, match="reindex"):
        run(single(means), n=200)


def test_a_label_that_turns_up_late_is_named_with_the_edit(tmp_path):
    rare = {"p": [0.5, 0.4999, 0.0001], "size": 50}
    with pytest.raises(mc.ModelError, match=r'new label "c".*reindex'):
        run(single(lambda rng: counted(rng, **rare)), n=20_000)
    mended = single(lambda rng: counted(rng, **rare).reindex(list("abc"), fill_value=0))
    assert run(mended, tmp_path / "s", n=50).estimate().value.shape == (3,)
    assert mc.refine(tmp_path / "s", n=60, model=mended, **HERE).n == 60


def test_labels_stay_text(tmp_path):
    result = run(single(lambda rng: pd.Series({"=1+1": rng.random(), "<b>\x1b": rng.random()})), n=20)
    result.report(tmp_path / "r.html")
    assert "'=1+1" in result.to_csv() and "\x1b" not in str(result) and "[<b>" not in (tmp_path / "r.html").read_text()
