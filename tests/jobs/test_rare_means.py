import numpy as np
import pytest

from jobs import queues
from tests.jobs.queue_answers import first_passage, tandem_overflow
from tests.jobs.rare_answers import COSTLY, PATHS, QUESTIONS, counted_replications
from tests.support import JOBS, assert_near, cli_json, codes, run, with_long


@pytest.mark.slow
@pytest.mark.parametrize("problem", with_long(QUESTIONS | PATHS, "tandem"))
def test_auto_reaches_the_known_values(problem):
    model, settings, truths = (QUESTIONS | PATHS)[problem]
    result = run(model, method="auto", **settings)
    assert result.status == "complete"
    assert result.calls < 1e6
    for name, truth in truths.items():
        found = result.estimate(name)
        assert codes(found) == []
        if isinstance(truth, int):
            assert found.value - 1 <= found.ci[0] <= found.ci[1] <= found.value + 1
            assert abs(found.value - truth) <= 2
        else:
            assert_near(found, truth)


def test_the_values_of_the_paths_follow_from_their_equations():
    assert tandem_overflow() == pytest.approx(PATHS["tandem"][2]["value"], rel=1e-6)
    assert first_passage() == pytest.approx(PATHS["first passage"][2]["value"], rel=1e-6)
    assert_near(run(queues.tandem, params={"size": 5}, exceeds=4.5, n=1e5).estimate(), tandem_overflow(5))
    assert_near(run(queues.ornstein_uhlenbeck, exceeds=3, n=3e4).estimate(), first_passage(3))


@pytest.mark.parametrize("method", ["auto", "cross-entropy"])
@pytest.mark.parametrize("problem", COSTLY)
def test_one_replication_at_a_time_within_3000_calls(problem, method):
    (model, count), truth = counted_replications(COSTLY[problem][0]), COSTLY[problem][1]
    result = run(model, method=method, below=0, rtol=0.1, max_calls=3000)
    assert (result.status, codes(result.estimate())) == ("complete", [])
    assert result.calls == count() <= 3000
    assert_near(result.estimate(), truth)


def test_a_stop_loss_premium_from_the_command_line():
    words = ["--method", "auto", "--rtol", 0.02, "--max-calls", "1M", "--seed", 1, "--workers", 0]
    document = cli_json("run", f"{JOBS}/rare_means.py:stop_loss", *words)
    (found,) = document["estimates"]
    assert np.abs(found["value"] - 4.982238e-9) < 4.5 * found["stderr"]
    assert document["n"] + found["details"]["pilot_n"] < document["calls"] <= document["target"]["max_calls"] == 10**6
