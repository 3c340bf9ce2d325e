import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import mcdist as mc
from mcdist.methods import METHODS
from mcdist.methods.chunks import Block, Chunk
from mcdist.streams.seeding import generator
from tests.support import assert_near, bits, run

edges = st.sampled_from([0, 1, 2**31, 2**32 - 1])
keys = st.tuples(
    st.sampled_from([0, 1, 2**32, 2**128 - 1]), st.integers(0, 2), edges, st.sampled_from([0, 1, 2**32, 2**32 + 1])
)


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(keys, keys)
def test_streams_are_equal_only_for_equal_keys(first, second):
    assert (generator(*first).random() == generator(*second).random()) == (first == second)


def test_a_methods_stream_is_not_the_models():
    chunk = Chunk(seed=1, lane=0, number=0, n=1)
    assert chunk.own_rng().bit_generator.random_raw() != chunk.bits().random_raw()


def test_a_stream_spawns_copies_and_seeds_as_numpys_own_do():
    rng = generator(1, 0, 0, 0)
    family = [rng, *rng.spawn(2), *rng.spawn(1), np.random.default_rng(rng.bit_generator.seed_seq)]
    family += generator(1, 0, 0, 1).spawn(1)
    assert len({each.random() for each in family}) == len(family)
    assert pickle.loads(pickle.dumps(rng)).spawn(1)[0].random() == rng.spawn(1)[0].random()


def test_a_block_seeds_its_chunks_as_they_would_seed_themselves():
    for chunk in Block(lane=2, start=128, chunks=128).iter_chunks(seed=1, chunk_size=1):
        alone = Chunk(1, 2, chunk.number, 1)
        assert chunk.bits().random_raw() == chunk.bits().random_raw() == alone.bits().random_raw()


@pytest.mark.parametrize(
    "sequence",
    [
        np.random.SeedSequence(5),
        np.random.SeedSequence(2**128 - 1),
        np.random.SeedSequence([1, 2, 0]),
        np.random.SeedSequence(2**200),
        np.random.SeedSequence(5).spawn(1)[0],
        np.random.SeedSequence([1] * 6, spawn_key=(3, 0)),
    ],
)
def test_numpys_streams_are_those_of_a_hand_written_spawn_loop(sequence, tmp_path):
    def model(rng, n):
        return rng.normal(size=n) + rng.spawn(1)[0].random(n)

    children = sequence.spawn(4)
    by_hand = np.concatenate(
        [model(np.random.default_rng(each), n) for each, n in zip(children, (8, 8, 8, 3), strict=True)]
    )
    found = run(model, tmp_path / "s", n=27, chunk_size=8, seed=sequence)
    assert found.estimate().value == pytest.approx(by_hand.mean(), rel=1e-13)
    assert bits(run(model, n=27, chunk_size=8, seed=str(mc.load(tmp_path / "s").seed), generator="numpy")) == bits(
        found
    )


@pytest.mark.parametrize("method", [name for name in METHODS if name != "chain"])
def test_every_method_runs_on_them(method):
    kinds = set()

    def model(rng, n, steps=2):
        kinds.add(type(rng.bit_generator).__name__)
        return rng.normal(size=(n, steps)).sum(axis=1)

    options = {"parameter": "steps", "levels": [1, 2]} if method == "multilevel" else {}
    result = run(model, n=2**15, exceeds=3, method=method, options=options, generator="numpy")
    assert_near(result.estimate("value"), stats.norm.sf(3 / 2**0.5))
    assert "PCG64" in kinds
