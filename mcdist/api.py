"""The public verbs. Each parses its arguments once, hands them to the engine, and wraps the result."""

import functools
import inspect
import os
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack, get_args

from mcdist.config.job_file import with_job
from mcdist.config.settings import (
    QUESTION_KEYS,
    TARGET_KEYS,
    GraphSettings,
    Model,
    PathLike,
    PilotSettings,
    Seed,
    SubmitSettings,
    Threshold,
    setting_names,
)
from mcdist.config.target import Target
from mcdist.driving import (
    Verb,
    after_trial,
    compute,
    extend,
    launch_extension,
    launch_run,
    public,
    replayed_sample,
    result,
    settled_request,
    stored_estimates,
    stored_model,
    target_of,
)
from mcdist.engine import dry_run, launch
from mcdist.engine.checks import verifying
from mcdist.engine.checks.model_identity import find_reference, set_up_again
from mcdist.engine.checks.verifying import Verification
from mcdist.engine.graph import block_graph
from mcdist.engine.merging import merge_stores
from mcdist.errors import InputError, did_you_mean
from mcdist.executors.placement import Placement
from mcdist.executors.slurm import is_queued
from mcdist.invocation import worded
from mcdist.model.calls.monitor import current_monitor
from mcdist.model.objects import Objects
from mcdist.results.pilot_results import Comparison, ModelTrials, Projection, ignored_settings
from mcdist.results.run import Run, view_of
from mcdist.results.sample import Sample
from mcdist.store.backends.base import name_of
from mcdist.store.backends.locations import open_backend
from mcdist.store.reader import read_store
from mcdist.submission.driver_spec import Submission

_NOT_COMPARED = ("method", "options", "store")


@public
def run(
    model: Model,
    store: PathLike | None = None,
    *,
    n: float | str | None = None,
    rtol: float | str | None = None,
    atol: float | None = None,
    max_n: float | str | None = None,
    max_calls: float | str | None = None,
    max_time: float | str | None = None,
    timeout: float | str | None = None,
    seed: Seed | None = None,
    params: Mapping[str, Any] | None = None,
    sweep: Any = None,
    method: str | None = None,
    options: Mapping[str, Any] | None = None,
    exceeds: Threshold | None = None,
    below: Threshold | None = None,
    quantiles: float | Sequence[float] | None = None,
    histogram: bool | None = None,
    derived: Mapping[str, str] | None = None,
    keep: bool | float | str | None = None,
    baseline: Mapping[str, Any] | None = None,
    independent: bool | None = None,
    level: float | str | None = None,
    interval: str | None = None,
    outputs: str | Sequence[str] | None = None,
    chunk_size: int | None = None,
    generator: str | None = None,
    skip_failures: bool | None = None,
    undefined: str | Sequence[str] | None = None,
    unrepeatable: str | Sequence[str] | None = None,
    workers: int | None = None,
    client: Any = None,
    cluster: PathLike | None = None,
    allow_changes: bool | None = None,
    overwrite: bool | None = None,
    progress: bool = True,
) -> Run:
    """Estimate the mean of each of a model's outputs, from `n` samples or to a tolerance.

    The result depends on the model, the settings and the seed, and, unless `max_time` ends the run, never on the
    workers. A setting that is None takes its value from the job file, if `model` is one, or else its default.

    A *point* is one set of the model's parameter values: a run has one, unless it has a `sweep`. A *pilot* is a short
    run that tunes a method, before the samples that count. A *chunk* is a batch of samples that are drawn together.

    Parameters
    ----------
    model : callable, str or path
        - A function `f(rng, n, **params)` that draws from the `numpy.random.Generator` `rng`, and returns an array with
          a row for each of `n` samples, or a dict of such arrays. A bare array is the output "value".
        - A function that makes one sample, or replication, in each call: `f(rng)`, `f(seed)` or `f()`. It may draw
          from `np.random` or `random`.
        - What `experiment` or `chain` returned.
        - Where to find one of those: "FILE.py:FUNC", "module:FUNC", or the path of a TOML job file.
    store : str or path, optional
        A folder or an s3:// address in which to keep the run. It then survives a crash, and the same call continues it.
    n : int, float or str, optional
        The number of samples at each point, pilots aside, such as 1e9 or "10M". With a tolerance, the least number.
    rtol : float or str, optional
        Stop once the interval's half-width is within `rtol` times the estimate, such as 0.01 or "1%".
    atol : float, optional
        Stop once the interval's half-width is within `atol`. Given both tolerances, the looser one counts.
    max_n : int, float or str, optional
        Give up at this many samples at each point. The run's status is then "budget-exhausted".
    max_calls : int, float or str, optional
        Evaluate the model at most this many times in all: in checks, pilots and samples, and at all points together.
        A call for n samples counts n times. The pilots shrink to fit. `Run.calls` has the count.
    max_time : float or str, optional
        Give up after this long: seconds, or text such as "15m", "1h30m" or "1-00:00:00".
    timeout : float or str, optional
        A time limit on one call of the model, in the form of `max_time`. A call that takes longer is killed, and fails.
        With a limit, the model runs in a child process, even with `workers=0`.
    seed : int, str or numpy.random.SeedSequence, optional
        From 0 to `2**128 - 1`. If it is left out, one is drawn, and kept as `Run.seed`. A `SeedSequence` selects
        `generator="numpy"`.
    params : dict, optional
        The model's keyword arguments. Of a value that JSON cannot hold, a store keeps only a fingerprint.
    sweep : dict, list of dict, DataFrame or path, optional
        The points at which to estimate: a grid such as `{"steps": [10, 20], "vol": "0.1:0.5:0.1"}`, a list or a
        table of points, or a CSV or .xlsx file.
    method : str, optional
        - "plain", the default, takes independent samples. A Markov chain needs no method.
        - "antithetic", "lhs" (Latin hypercubes), "stratified" and "sobol" reduce the variance.
        - "cross-entropy" and "subset" are for rare events.
        - "auto" pilots those of the above that apply, and runs the best.
        - "sensitivity" gives the Sobol' indices of the model's random inputs, as "NAME:first" and "NAME:total".
        - "multilevel" estimates the limit of ever finer time steps or meshes.
    options : dict, optional
        - For "lhs": `size`, the samples in one design.
        - For "stratified": the `dimensions` to stratify, the number of `strata` along each, and the `allocation`,
          "proportional" or "neyman".
        - For "sobol": the number of independent `nets`, and whether to `rotate` the inputs.
        - For "cross-entropy": `effort`, which multiplies the pilot's size, and `defensive`, the share of the samples
          that come from the inputs' own law.
        - For "subset": `effort` likewise, and the number of `chains` in a population.
        - For "sensitivity": `inputs`, which names or groups them; `split`, the array draws whose columns are inputs of
          their own; the number of `nets`; and the size of the `pilot`.
        - For "multilevel": the `parameter` that sets the steps or cells; its values, as `levels`, if it is not to
          double; and their `cost`.
        - For a Markov chain: the number of `chains`, the `lanes` or groups in which they run, the steps of `warm_up`,
          and the `draws` to keep of each.
    exceeds : float, list of float or dict, optional
        Estimate P(output > exceeds) in place of the mean. A list sweeps the threshold; `{"loss": 10}` names the output.
    below : float, list of float or dict, optional
        Estimate P(output < below), in the same way.
    quantiles : float or list of float, optional
        Also estimate each output's quantile "NAME:qP" at these probabilities, element by element for an array. A scalar
        output also gets its expected shortfall "NAME:esP", except in a chain.
    histogram : bool, optional
        Also keep each scalar output's distribution, for `Run.histogram` and the plots.
    derived : dict, optional
        More estimates, each a formula in mean, var, std, cov and corr of expressions in the outputs and the parameters:
        `{"rho": "corr(a, b)", "rmse": "sqrt(mean((estimate - theta)**2))"}`.
    keep : bool or int, optional
        Store the outputs of every sample, or of the first `keep` at each point, for `Run.samples`. Without it, `replay`
        can still recompute any one sample.
    baseline : dict, optional
        Parameter values to compare each point with, such as `{"steps": 10}`. Each output's difference from its value
        there, on the same random numbers, is estimated as "NAME-baseline".
    independent : bool, optional
        Give each point of a sweep random numbers of its own. By default the points share them.
    level : float or str, optional
        The confidence level of the intervals, 0.95 or "95%" by default.
    interval : {"auto", "bernstein"}, optional
        "auto", the default, is Student's interval, or the exact binomial one for outputs of 0 and 1. "bernstein" is
        wider, and holds at every sample size, for an event or an output with declared bounds.
    outputs : str or list of str, optional
        The estimates that must meet the tolerance. By default, every mean, ratio, quantile and derived statistic.
    chunk_size : int, optional
        The number of samples in one call of the model. It is chosen by a probe unless given, and it changes the
        samples.
    generator : {"sfc64", "fast", "numpy"}, optional
        The random streams. "fast" is a compiled generator, which needs the "fast" extra, and gives a seed other
        numbers. Under "numpy", chunk k draws from `default_rng(SeedSequence(seed).spawn(K)[k])`.
    skip_failures : bool, optional
        Count and leave out the replications that raise an error, crash, time out or are not finite. It needs the
        method "plain".
    undefined : str or list of str, optional
        Outputs that are NaN or None in some samples. Each is averaged where it is defined.
    unrepeatable : str or list of str, optional
        Outputs that the seed does not fix, such as a timing. They are estimated, and their bits are not promised.
    workers : int, optional
        The number of local worker processes. With 0, the model runs in this process. By default, an open Dask client
        is used if its workers pass a check of the model, and else there is one worker for each core.
    client : distributed.Client, cluster, str or path, optional
        A Dask scheduler that is already running: a client, a cluster object, an address or a scheduler file.
    cluster : str or path, optional
        A TOML file that describes worker jobs for a batch system, such as SLURM.
    allow_changes : bool, optional
        Continue a stored run although the model's code was edited. Use it only if the edit cannot affect any sample.
    overwrite : bool, optional
        Start afresh, in place of the run that `store` holds.
    progress : bool, default True
        Whether to show progress on standard error.

    Returns
    -------
    Run
        The estimates. Read their `warnings`, and the run's `status`, before you use them.

    Raises
    ------
    InputError
        If a setting or the model is refused. Nothing was changed.
    ModelError, ClusterError, StoreError
        If the model, the cluster or the store failed. If the run had started, the error's `run` holds what was
        finished.
    KeyboardInterrupt
        On Ctrl-C. Its `run` holds what was finished, too.

    Examples
    --------
    >>> import mcdist as mc
    >>> def walk_max(rng, n, steps=10):
    ...     return rng.standard_normal((n, steps)).cumsum(axis=1).max(axis=1)
    >>> run = mc.run(walk_max, rtol=0.01, sweep={"steps": [10, 40]}, seed=1, workers=0)
    >>> run.status, round(run.estimate(steps=40).value, 1)
    ('complete', 4.4)
    """
    return compute(launch_run, with_job(locals()))


@public
def resume(
    store: PathLike | Run,
    *,
    max_n: float | str | None = None,
    max_calls: float | str | None = None,
    max_time: float | str | None = None,
    timeout: float | str | None = None,
    model: Model | None = None,
    params: Mapping[str, Any] | None = None,
    workers: int | None = None,
    client: Any = None,
    cluster: PathLike | None = None,
    allow_changes: bool = False,
    progress: bool = True,
) -> Run:
    """Continue a stored run to the target that it already has, and recompute any part of it that was damaged.

    Parameters
    ----------
    store : str, path or Run
        The run's folder or s3:// address; or a `Run`, which needs no store.
    max_n, max_calls, max_time, timeout : optional
        New limits, as for `run`.
    model : callable or str, optional
        The model, if it was not defined at the top level of a file, or if that file has moved.
    params : dict, optional
        The parameters whose values the store could not hold, such as a DataFrame, given again. For a swept one, give
        the list of its values.
    workers, client, cluster : optional
        Where to compute, as for `run`. It need not be where the run began.
    allow_changes : bool, default False
        Go on although the model's code was edited. Use it only if the edit cannot affect any sample.
    progress : bool, default True
        Whether to show progress on standard error.

    Returns
    -------
    Run
        The same numbers as if the run had never stopped.

    Examples
    --------
    >>> import tempfile
    >>> import mcdist as mc
    >>> def uniform(rng, n):
    ...     return rng.random(n)
    >>> store = tempfile.mkdtemp()
    >>> mc.run(uniform, store, rtol=0.005, max_n=1000, seed=1, workers=0).status
    'budget-exhausted'
    >>> mc.resume(store, max_n=1e6, model=uniform, workers=0).status
    'complete'
    """
    return extend("resume", locals())


@public
def refine(
    store: PathLike | Run,
    *,
    n: float | str | None = None,
    rtol: float | str | None = None,
    atol: float | None = None,
    max_n: float | str | None = None,
    max_calls: float | str | None = None,
    max_time: float | str | None = None,
    timeout: float | str | None = None,
    sweep: Any = None,
    level: float | str | None = None,
    interval: str | None = None,
    outputs: str | Sequence[str] | None = None,
    model: Model | None = None,
    params: Mapping[str, Any] | None = None,
    workers: int | None = None,
    client: Any = None,
    cluster: PathLike | None = None,
    allow_changes: bool = False,
    progress: bool = True,
) -> Run:
    """Take a stored run to a new target, or add points to its sweep. A run never shrinks.

    Parameters
    ----------
    store : str, path or Run
        The run's folder or s3:// address; or a `Run`, which needs no store.
    n, rtol, atol : optional
        The new target, as for `run`. `n` is the total, not the number to add. Giving any of them replaces all three,
        and drops the stored `max_n`, `max_calls` and `max_time`.
    max_n, max_calls, max_time, timeout : optional
        New limits, as for `run`.
    sweep : dict, list of dict, DataFrame or path, optional
        More points. Each is crossed with the stored values of the swept parameters that it leaves out.
    level, interval, outputs : optional
        As for `run`. By default they stay as they were stored.
    model : callable or str, optional
        The model, if it was not defined at the top level of a file, or if that file has moved.
    params : dict, optional
        The parameters whose values the store could not hold, such as a DataFrame, given again. For a swept one, give
        the list of its values.
    workers, client, cluster : optional
        Where to compute, as for `run`. It need not be where the run began.
    allow_changes : bool, default False
        Go on although the model's code was edited. Use it only if the edit cannot affect any sample.
    progress : bool, default True
        Whether to show progress on standard error.

    Returns
    -------
    Run
        The same numbers as a direct run to the new target gives, unless the run was already past it.

    Examples
    --------
    >>> import tempfile
    >>> import mcdist as mc
    >>> def uniform(rng, n):
    ...     return rng.random(n)
    >>> run = mc.run(uniform, tempfile.mkdtemp(), n=1000, seed=1, workers=0)
    >>> mc.refine(run, n=5000, model=uniform, workers=0).n
    5000
    """
    return extend("refine", locals())


def _lists_settings(verb: Verb) -> Verb:
    """Copy from `run`, into a verb's signature and docstring, the keywords that its `**settings` takes.

    `help(verb)` then shows what editors read from the annotation.
    """
    signature = inspect.signature(verb)
    *own, rest = signature.parameters.values()
    names = get_args(rest.annotation)[0].__optional_keys__
    shared = [parameter for name, parameter in inspect.signature(run).parameters.items() if name in names]
    verb.__signature__ = signature.replace(parameters=[*own, *shared, rest])  # type: ignore[attr-defined]
    entries = re.findall(r"^((\w+) : .*\n(?:    .*\n)+)", inspect.getdoc(run) or "", re.MULTILINE)
    listed = "".join(entry for entry, name in entries if name in names)
    verb.__doc__ = (inspect.getdoc(verb) or "").replace("\n**settings\n", f"\n{listed}**settings\n")
    return verb


@public
@_lists_settings
def submit(
    model: Model,
    store: PathLike | None = None,
    *,
    log: PathLike | None = None,
    manifest: PathLike | None = None,
    **settings: Unpack[SubmitSettings],
) -> Submission:
    """Check a model, and start a run of it that outlives this process.

    The driver, which is the process that manages the run, starts in the background, or as a batch job if `cluster`
    describes SLURM. For Kubernetes nothing is started: a manifest is written, for `kubectl create`. Follow the run with
    `load`, and stop it with `cancel`.

    Parameters
    ----------
    model : callable, str or path
        As for `run`, but a function must be defined at the top level of a file. Or a store, which is then resumed, or
        refined if a target or a sweep is given.
    store : str or path, optional
        The folder or s3:// address of the run. It is needed unless `model` is a store, or a job file that names one.
    log : str or path, optional
        The driver's log file. By default, the store's name followed by ".log".
    manifest : str or path, optional
        Where to write a Kubernetes job's manifest. By default, in the working folder.
    **settings
        The keywords of `run`. `client` must be an address or a scheduler file.

    Returns
    -------
    Submission
        The store, the seed, the log and the driver's process or job.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import mcdist as mc
    >>> folder = pathlib.Path(tempfile.mkdtemp())
    >>> _ = (folder / "uniform.py").write_text("def uniform(rng, n): return rng.random(n)")
    >>> submission = mc.submit(f"{folder}/uniform.py:uniform", folder / "run.zarr", n=1e12, seed=1, workers=0)
    >>> mc.load(submission).status
    'running'
    >>> mc.cancel(submission).status
    'interrupted'
    """
    from mcdist.submission import kubernetes, submitting

    continues = store is None and _names_a_store(model)
    given = _settings("submit", model, {**settings, "store": store}, SubmitSettings) | {"log": log}
    if continues:
        if given.get("overwrite"):
            raise InputError("overwrite starts a new run, so it needs the model. Submit that, with --store STORE.")
        for name in sorted(given.keys() & set(QUESTION_KEYS) - {"sweep"}):
            raise InputError(f"A stored run keeps its {name}. Leave that out, or submit the model with a new store.")
        given["store"] = given.pop("model")
    if "store" not in given:
        raise InputError("A submitted run is read from its store, so it needs one. Give --store PATH.")
    action = "refine" if given.keys() & {*TARGET_KEYS, "sweep"} - set(setting_names("budget")) else "resume"
    if (cluster := kubernetes.read_kubernetes_file(given.get("cluster"))) is None:
        if manifest is not None:
            raise InputError('A manifest is for Kubernetes. Give a cluster file with kind = "kubernetes".')
        placement = submitting.placement_of(given)
        prepared = launch_extension(action, given) if continues else launch_run(given)
        return submitting.submit(after_trial(prepared), placement, given)
    if given.keys() & {"workers", "client"} or log is not None:
        raise InputError(
            "On Kubernetes the cluster file gives the workers, and the pod keeps the log. Leave those out."
        )
    if given.get("overwrite"):
        raise InputError("A pod may be restarted, and would overwrite its own run each time. Give another store.")
    # The pod makes the store, which this machine may be unable to reach.
    place = kubernetes.checked_store(given["store"], cluster)
    prepared = launch_extension(action, given) if continues else launch_run(given | {"store": None})
    return kubernetes.write_manifest(after_trial(prepared), place, cluster, given, manifest)


@public
def cancel(store: PathLike) -> Run:
    """Stop a stored run, on whichever host it is running, and wait until it has saved. The run can be resumed.

    Parameters
    ----------
    store : str, path or Submission
        The run's folder or s3:// address.

    Returns
    -------
    Run
        The run as it stands once the driver has stopped. A run that had ended is left as it was.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import mcdist as mc
    >>> folder = pathlib.Path(tempfile.mkdtemp())
    >>> _ = (folder / "uniform.py").write_text("def uniform(rng, n): return rng.random(n)")
    >>> submission = mc.submit(f"{folder}/uniform.py:uniform", folder / "run.zarr", n=1e12, seed=1, workers=0)
    >>> mc.cancel(submission).status
    'interrupted'
    """
    from mcdist.submission import cancelling

    cancelling.cancel(open_backend(store))
    return load(store)


@public
def load(store: PathLike) -> Run:
    """Read a stored run, finished or live. Its model is neither needed nor run.

    Parameters
    ----------
    store : str, path or Submission
        The run's folder or s3:// address.

    Returns
    -------
    Run
        The run as it was last saved. Load it again to see a live run's progress.

    Examples
    --------
    >>> import tempfile
    >>> import mcdist as mc
    >>> def uniform(rng, n):
    ...     return rng.random(n)
    >>> store = tempfile.mkdtemp()
    >>> _ = mc.run(uniform, store, n=1000, seed=1, workers=0)
    >>> mc.load(store).n
    1000
    """
    backend = open_backend(store)
    return result(read_store(backend, is_queued).ledger, backend.name)


@public
def merge(stores: Iterable[PathLike], out: PathLike | None = None) -> Run:
    """Pool stored runs of one experiment. Samples that two of them share, through a common seed, count once.

    Parameters
    ----------
    stores : list of str or path
        The runs. They may differ in seed, size, chunk size and sweep points, but not in model, method or fixed
        parameters.
    out : str or path, optional
        A new store for the result, which can then be refined. Without it, the result is in memory only.

    Returns
    -------
    Run
        The pooled run.

    Examples
    --------
    >>> import tempfile
    >>> import mcdist as mc
    >>> def uniform(rng, n):
    ...     return rng.random(n)
    >>> stores = [mc.run(uniform, tempfile.mkdtemp(), n=1000, seed=seed, workers=0).store for seed in (1, 2, 2)]
    >>> mc.merge(stores).n
    2000
    """
    if isinstance(stores, str | os.PathLike):
        raise InputError(f"merge takes a list of stores, not the single path {stores}.")
    backend = None if out is None else open_backend(out)
    finished = functools.partial(result, store=name_of(backend))
    return finished(merge_stores(list(map(open_backend, stores)), backend, lambda run: stored_estimates(finished(run))))


@public
def verify(
    store: PathLike,
    *,
    chunk: int | None = None,
    point: int = 0,
    lane: int = 0,
    model: Model | None = None,
    params: Mapping[str, Any] | None = None,
) -> Verification:
    """Check a store's checksums, and recompute a part of the run in this process to see that it agrees.

    Parameters
    ----------
    store : str or path
        The run's folder or s3:// address.
    chunk : int, optional
        Recompute this one chunk instead, where a debugger can reach it. A failed run's message gives its number.
    point : int, default 0
        The chunk's point, by its place in the sweep, from 0.
    lane : int, default 0
        The chunk's lane. Only Markov chains and multilevel runs have more than one.
    model : callable or str, optional
        The model, if it was not defined at the top level of a file, or if that file has moved.
    params : dict, optional
        The parameters whose values the store could not hold, such as a DataFrame, given again. For a swept one, give
        the list of its values.

    Returns
    -------
    Verification
        How much was checked, and whether it agrees to the last bit.

    Raises
    ------
    StoreError
        If the store is damaged, or holds results that the model does not give.

    Examples
    --------
    >>> import tempfile
    >>> import mcdist as mc
    >>> def uniform(rng, n):
    ...     return rng.random(n)
    >>> run = mc.run(uniform, tempfile.mkdtemp(), n=1000, seed=1, workers=0)
    >>> mc.verify(run.store, model=uniform).bit_identical
    True
    """
    backend = open_backend(store)
    snapshot = read_store(backend, is_queued)
    ledger, name = snapshot.ledger, backend.name
    if chunk is None:
        verifying.check_groups(snapshot, backend)
    blocks = verifying.check_checksums(ledger, name)
    if model is None and chunk is None and find_reference(ledger.record, name) is None:
        note = "None was recomputed, since the model was not found. Give it with --model FILE.py:FUNC."
        return Verification(blocks, 0, True, worded(note))
    record, objects = ledger.record, Objects()
    declared = stored_model(record, name, _not_none(model=model, params=params), objects)
    experiment, sources = set_up_again(declared, record, objects, record.target.unbudgeted(), workers=0)
    if chunk is None:
        return verifying.recompute_some(experiment, sources, ledger, name)
    return verifying.recompute_chunk(experiment, ledger, name, (point, lane, chunk))


@public
def replay(
    store: PathLike | Run,
    sample: int,
    *,
    model: Model | None = None,
    params: Mapping[str, Any] | None = None,
    **point: Any,
) -> Sample:
    """Recompute one sample of a run, kept or not, in this process, where a debugger can reach the model.

    The model is called for the chunk that holds the sample. It may have been edited since, as by adding `breakpoint()`;
    a warning then says that the sample may differ. Markov chains and the methods "subset" and "multilevel" have no
    single samples to replay.

    Parameters
    ----------
    store : str, path or Run
        The run's folder or s3:// address; or a `Run`, which needs no store.
    sample : int
        The sample's number, from 0: its row in `Run.samples`, or one from `Run.extremes` or `Run.failed_samples`.
    model : callable or str, optional
        The model, if it was not defined at the top level of a file, or if that file has moved.
    params : dict, optional
        The parameters whose values the store could not hold, such as a DataFrame, given again. For a swept one, give
        the list of its values.
    **point
        The parameter values that pick a point of a sweep. If a swept parameter is called `model` or `params`, that
        keyword picks the point.

    Returns
    -------
    Sample
        A mapping from the outputs' names to their values, with the sample's `draws`.

    Raises
    ------
    ModelError
        If the model raises in this sample. Its own exception is the cause.

    Examples
    --------
    >>> import mcdist as mc
    >>> def total(rng, n):
    ...     return rng.random((n, 3)).sum(axis=1)
    >>> run = mc.run(total, n=1000, keep=True, seed=1, workers=0)
    >>> bool(mc.replay(run, 41)["value"] == run.samples()["value"][41])
    True
    """
    run = store if isinstance(store, Run) else load(store)
    given = _not_none(model=model, params=params)
    point |= {key: given.pop(key) for key in given.keys() & set(view_of(run).record.swept)}
    found, changes = replayed_sample(run, sample, point, given)
    for change in changes:
        warnings.warn(change, stacklevel=3)
    return found


@public
@_lists_settings
def compare(model: Model, *rivals: Model, **settings: Unpack[PilotSettings]) -> Comparison:
    """Pilot every method that applies to a model, and to any rival models of the same quantity. Nothing is stored.

    A pilot is a short run. Its time is projected to the target, or to `rtol=0.001` if none is given. The methods
    "sensitivity" and "multilevel" answer other questions, and are left out.

    Parameters
    ----------
    model : callable, str or path
        As for `run`.
    *rivals : callable or str
        Other models that estimate the same quantity.
    **settings
        The keywords of `run`, for one point. `method`, `options` and `store` have no effect, and a warning says so.

    Returns
    -------
    Comparison
        Each method's gain, cost and projected time. Print it for a table.

    Examples
    --------
    >>> import mcdist as mc
    >>> def square(rng, n):
    ...     return rng.random(n) ** 2
    >>> comparison = mc.compare(square, seed=1, workers=0)
    >>> [row["method"] for row in comparison.rows]
    ['plain', 'antithetic', 'lhs', 'stratified', 'sobol']
    """
    if unused := [name for name in _NOT_COMPARED if settings.get(name)]:
        warnings.warn(ignored_settings(unused), stacklevel=3)
    given = _settings("compare", model, settings)
    target = target_of(Target(rtol=1e-3), given)
    models, placement = [], Placement.of(given)
    contenders = [given["model"], *(rivals or given.get("rivals", ()))]
    share = replace(target, max_calls=target.max_calls and max(target.max_calls // len(contenders), 1))
    for contender in contenders:
        with current_monitor().counting_afresh():
            request = settled_request(given | {"model": contender, "method": "auto", "options": {}}, share)
            if len(request.points) > 1:
                raise InputError("compare works at one point. Fix the swept parameters with -p NAME=VALUE.")
            prepared = launch.start(request, share, workers=placement.workers)
            given["generator"] = request.definition.generator
            given["seed"] = prepared.ledger.record.seeds[0]
            candidates, best, workers = dry_run.run_trials(prepared, placement)
        models.append(ModelTrials(request.definition.name, candidates, best))
    ignored = [name for name in _NOT_COMPARED if given.get(name)]  # a job file's too
    return Comparison(models, target, given["seed"], workers, ignored)


@public
@_lists_settings
def project(model: Model, **settings: Unpack[PilotSettings]) -> Projection:
    """Project from a pilot what `run` would take with the same arguments. Nothing is stored.

    Parameters
    ----------
    model : callable, str or path
        As for `run`.
    **settings
        The keywords of `run`. A target is needed: `n`, `rtol` or `atol`.

    Returns
    -------
    Projection
        The samples and the time that the target needs, or what stands in its way.

    Examples
    --------
    >>> import mcdist as mc
    >>> def uniform(rng, n):
    ...     return rng.random(n)
    >>> f"{mc.project(uniform, rtol=1e-4, seed=1, workers=0).n:.0e}"
    '1e+08'
    """
    given = _settings("project", model, settings)
    prepared = launch_run(given | {"store": None, "overwrite": False})
    pilots, workers = dry_run.project(prepared, Placement.of(given))
    return Projection(
        pilots, len(prepared.ledger.points), prepared.ledger.record.target, workers, prepared.ledger.calls
    )


@public
@_lists_settings
def graph(model: Model, *, n: float | str, **settings: Unpack[GraphSettings]) -> Any:
    """Build a run of fixed size as a lazy Dask graph. Only the checks of the model and any pilot run now.

    A graph has no store, no tolerance and no budget, and does not run chains.

    Parameters
    ----------
    model : callable, str or path
        As for `run`.
    n : int, float or str
        The number of samples at each point.
    **settings
        The keywords of `run` that say what to estimate, and how.

    Returns
    -------
    dask.delayed.Delayed
        Its value is the `Run`, with the same numbers as `run` gives.

    Examples
    --------
    >>> import mcdist as mc
    >>> def uniform(rng, n):
    ...     return rng.random(n)
    >>> mc.graph(uniform, n=1e5, seed=1).compute().n
    100000
    """
    given = _settings("graph", model, {**settings, "n": n})
    if given.keys() & {"rtol", "atol", "max_n", "max_calls", "max_time", "workers", "client", "cluster", "store"}:
        raise InputError("A graph has a fixed n, and no store or cluster of its own. For those, use mc.run.")
    return block_graph(launch_run(given | {"workers": 0}), functools.partial(result, store=None))


def _settings(verb: str, model: Model, given: Mapping[str, Any], known: type = PilotSettings) -> dict[str, Any]:
    """Check the names of the settings that were given, and merge them over those of a job file."""
    for name in given.keys() - {"store", *known.__annotations__}:
        raise InputError(f'{verb} has no argument "{name}". {did_you_mean(name, known.__annotations__)}')
    return with_job({**given, "model": model})


def _not_none(**given: Any) -> dict[str, Any]:
    return {name: value for name, value in given.items() if value is not None}


def _names_a_store(model: Model) -> bool:
    """Whether `submit`'s first argument is a store, and not a model or a job file."""
    if not isinstance(model, str | os.PathLike):
        return False
    text = os.path.expanduser(model)
    return (
        "://" in text
        or os.path.isdir(text)
        or not (":" in text or text.lower().endswith((".py", ".toml", ".yaml", ".yml")))
    )
