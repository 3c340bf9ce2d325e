"""The commands."""

import gc
import json
import os
import signal
import sys
from pathlib import Path
from typing import Any

import click

import mcdist as mc
from mcdist.cli import detached
from mcdist.cli.flags import given_settings, taking
from mcdist.cli.output import emit, finish, quietly, write
from mcdist.portability import shell_word

job_argument = click.argument("job", metavar="FILE.py:FUNC|JOB.toml")
store_argument = click.argument("store")
stores_argument = click.argument("stores", nargs=-1, required=True, metavar="STORE...")
point_option = click.option(
    "-p", "--param", "params", multiple=True, metavar="NAME=VALUE...", help="Only the sweep's points with this value."
)
RUN_FLAGS = ("store", "overwrite", "target", "budget", "confidence", "point", "sweep", "question", "place")


def example(*lines: str) -> str:
    """Format command lines as the example at the foot of a command's help."""
    return "\b\nExample:\n" + "\n".join(f"  {line}" for line in lines)


class _Commands(click.Group):
    """A group of commands that exits with 128 + SIGINT on Ctrl-C, where click would exit with 1."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except KeyboardInterrupt:
            sys.exit(128 + signal.SIGINT)


@click.group(
    cls=_Commands,
    epilog=example("mcdist examples bridge --run", "mcdist run walk.py:walk_max --store walk.zarr -n 1e8"),
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(mc.__version__, message="mcdist %(version)s", help="Print the version.")
def app() -> None:
    """Large Monte Carlo batches on Dask and Zarr.

    A STORE is the folder or s3:// address that holds a run. A point is one set of the model's parameter values, and a
    sweep has several. A pilot is a short run that tunes or times a method.

    The exit code is 0 on success, 1 if the model, the cluster or the store failed, 2 for bad input, and 3 if a budget
    ran out before the target was met.
    """


@app.command(epilog=example("mcdist run walk.py:walk_max --store walk.zarr --rtol 1e-3 -p steps=100"))
@job_argument
@taking(*RUN_FLAGS, "allow_changes", "json", "csv", "progress")
@click.option("--dry-run", is_flag=True, help="Only project the cost, from a pilot; store nothing.")
def run(job: str, dry_run: bool, **flags: Any) -> None:
    """Run a model, and print its estimates.

    The model is the function FUNC in FILE.py. Usually it is FUNC(rng, n), which draws from the NumPy generator rng and
    returns n samples. A job file names the model and holds settings, which flags override.

    The mean of each output is estimated, with a confidence interval. Say when to stop: with -n, or with --rtol or
    --atol, which bound half the interval's width. With a --store, the same command continues the run.
    """
    settings = given_settings(flags)
    if dry_run:
        settings = {key: value for key, value in settings.items() if key not in ("allow_changes", "overwrite")}
        emit(quietly(lambda: mc.project(job, **settings)), flags | {"csv": False})
    else:
        finish(lambda: mc.run(job, **settings), flags)


@app.command(epilog=example("mcdist resume walk.zarr"))
@store_argument
@taking("budget", "model", "place", "allow_changes", "json", "csv", "progress")
def resume(store: str, **flags: Any) -> None:
    """Continue a stored run to its target.

    The result is the same as if the run had never stopped, and any damaged part of the store is recomputed. If a budget
    ended the run, give a larger one. To change the target, use refine.
    """
    finish(lambda: mc.resume(store, **given_settings(flags)), flags)


@app.command(epilog=example("mcdist refine walk.zarr --rtol 1e-4", "mcdist refine walk.zarr --sweep steps=200,400"))
@store_argument
@taking("target", "budget", "confidence", "sweep", "model", "place", "allow_changes", "json", "csv", "progress")
def refine(store: str, **flags: Any) -> None:
    """Take a run to a new target, or add points.

    The stored samples are reused, so -n is the new total. Any of -n, --rtol and --atol replaces all three, and drops
    the stored --max-n, --max-calls and --max-time. --sweep adds points.
    """
    finish(lambda: mc.refine(store, **given_settings(flags)), flags)


@app.command(
    epilog=example(
        "mcdist submit walk.py:walk_max --store walk.zarr -n 1e12 --cluster slurm.toml",
        "mcdist submit walk.zarr --rtol 1e-6",
    )
)
@click.argument("job", metavar="FILE.py:FUNC|JOB.toml|STORE")
@taking(*RUN_FLAGS, "allow_changes", "detach", "json", "progress")
def submit(job: str, **flags: Any) -> None:
    """Start a run that outlives this command.

    It takes the flags of run, and needs a store. The driver, which is the process that manages the run, starts in the
    background, or as a batch job if --cluster describes SLURM. For Kubernetes nothing starts: a manifest is written,
    for kubectl create.

    Given a STORE in place of a model, it resumes that run, or refines it if there is a new target or sweep. Follow a
    run with show --watch, and stop it with cancel.
    """
    submission = quietly(lambda: mc.submit(job, **given_settings(flags)))
    if not flags["quiet"]:
        detached.announce(submission)
    emit(submission, flags)


@app.command(epilog=example("mcdist cancel walk.zarr"))
@store_argument
@taking("json")
def cancel(store: str, **flags: Any) -> None:
    """Stop a run, and leave it resumable.

    The run may be on any host. The command waits until it has saved, and prints it.
    """
    stopped = mc.cancel(store)
    if stopped.status == "interrupted":
        print(f"To continue: mcdist resume {shell_word(store)}, or submit it again.", file=sys.stderr)
    elif stopped.status != "running":
        print(f"There was nothing to stop: the run's status is {stopped.status}.", file=sys.stderr)
    emit(stopped, flags)


@app.command(hidden=True, epilog=example("mcdist drive mcdist-order.json"))
@click.argument("spec", metavar="ORDER")
def drive(spec: str) -> None:
    """Be the driver of a submitted run. ORDER is what submit wrote; - reads it from stdin."""
    detached.drive(spec)


@app.command(
    epilog=example(
        "mcdist show walk.zarr --level 0.99 --side upper",
        "mcdist show sweep.zarr --outputs loss,wait -p steps=60",
        "mcdist show --watch walk.zarr",
    )
)
@stores_argument
@click.option("--outputs", multiple=True, metavar="NAME,...", help="Only these outputs, and estimates made from them.")
@point_option
@click.option("--all", is_flag=True, help="List every estimate and element, however many.")
@click.option("--side", default="both", metavar="SIDE", help="both, or upper or lower for a one-sided bound.")
@click.option("--watch", is_flag=True, help="Follow live runs, and print them; exit with 1 if one fails.")
@taking("confidence", "json", "csv")
def show(stores: tuple[str, ...], side: str, watch: bool, **flags: Any) -> None:
    """Print stored runs, finished or live.

    The model is neither needed nor run, and the store is not changed. A run with many estimates is summarised: select
    among them with --outputs and -p, or list them with --all, --csv or --json.
    """
    if not watch:
        gc.disable()  # garbage collection would take a fifth of this command's time
    from mcdist.results.run import view_of, with_view
    from mcdist.results.table.selection import select

    if flags["csv"] and len(stores) > 1 and not flags["json"]:
        raise mc.InputError("--csv prints one run. Show the stores one at a time, or use --json.")

    wanted = given_settings({key: flags[key] for key in ("outputs", "params")})

    def selected(run: Any) -> Any:
        return with_view(run, select(view_of(run), wanted.get("outputs", ()), wanted.get("params", {})))

    def load() -> list[Any]:
        runs = [mc.load(store).with_interval(flags["level"], side=side, interval=flags["interval"]) for store in stores]
        return list(map(selected, runs)) if wanted else runs

    runs = detached.watch(load) if watch else load()
    if flags["json"] and len(runs) > 1:
        write(json.dumps([run.to_dict() for run in runs], allow_nan=False))
    else:
        for index, run in enumerate(runs):
            if len(runs) > 1:
                write("\n" * bool(index) + f"{run.store}:")
            emit(run, flags)
    if watch and any(run.status == "failed" for run in runs):
        sys.exit(mc.Error.exit_code)


@app.command(epilog=example("mcdist merge monday.zarr tuesday.zarr -o both.zarr"))
@stores_argument
@click.option("-o", "--out", required=True, metavar="STORE", help="A new store for the result.")
@taking("json", "csv")
def merge(stores: tuple[str, ...], out: str, **flags: Any) -> None:
    """Pool runs of one experiment.

    The runs may differ in seed, size and points, but not in model, method or fixed parameters. Samples that two runs
    share, through a common seed, count once. The stores that are read stay as they are.
    """
    merged = mc.merge(stores, out)
    if duplicates := merged.history[-1]["duplicates"]:
        print(f"{duplicates:,} samples came from a seed that another run shares, and count once.", file=sys.stderr)
    emit(merged, flags)


@app.command(epilog=example("mcdist verify walk.zarr", "mcdist verify walk.zarr --chunk 41"))
@store_argument
@click.option("--chunk", type=int, metavar="K", help="Run only this chunk, in this process.")
@click.option("--point", default=0, metavar="I", help="The chunk's point, by its place in the sweep, from 0.")
@click.option("--lane", default=0, metavar="L", help="The chunk's lane, in a chain or a multilevel run.")
@taking("model", "json")
def verify(store: str, chunk: int | None, point: int, lane: int, **flags: Any) -> None:
    """Check a store, and recompute some of it.

    Every checksum is checked, and about two seconds' worth of the run is recomputed and compared. A chunk is one batch
    of samples: a failed run's message gives its number, and --chunk runs it where a debugger can reach the model.
    """
    emit(quietly(lambda: mc.verify(store, chunk=chunk, point=point, lane=lane, model=flags["model"])), flags)


@app.command(epilog=example("mcdist samples walk.zarr -o walk.parquet", "mcdist samples walk.zarr -p steps=200"))
@store_argument
@click.option("-o", "--out", metavar="FILE", help="A .csv or .parquet file to write. Without it, print CSV.")
@point_option
def samples(store: str, out: str | None, **flags: Any) -> None:
    """Export the samples that a run kept.

    The run must have had --keep. The table has a row for each sample, and a column for each output or element of an
    array.
    """
    from mcdist.cli.samples import export

    export(mc.load(store), out, given_settings(flags).get("params", {}))


@app.command(epilog=example("mcdist replay walk.zarr", "mcdist replay walk.zarr 1343490 -p steps=200"))
@store_argument
@click.argument("sample", required=False)
@point_option
@taking("model", "json")
def replay(store: str, sample: str | None, **flags: Any) -> None:
    """Recompute one sample, or list the extreme ones.

    SAMPLE is a sample's number, from 0. It need not have been kept. The model runs in this process, so breakpoint()
    works in it, and the sample's outputs and random draws are printed. In a sweep, pick the point with -p.

    Without SAMPLE, it lists the numbers of the highest and the lowest samples of each scalar output, and of those that
    --skip-failures left out. Markov chains and the methods subset and multilevel have no single samples to replay.
    """
    from mcdist.cli.samples import list_samples
    from mcdist.driving import public, replayed_sample

    run, settings = mc.load(store), given_settings(flags)
    point = settings.pop("params", {})
    if sample is None:
        emit(list_samples(run, point), flags)
    else:
        emit(quietly(lambda: public(replayed_sample)(run, sample, point, settings)[0]), flags)


@app.command(epilog=example("mcdist compare variance.py:hit_or_miss variance.py:quarter_circle --rtol 1e-5"))
@job_argument
@click.argument("rivals", nargs=-1, metavar="[RIVAL]...")
@taking("target", "point", "place", "json")
def compare(job: str, rivals: tuple[str, ...], **flags: Any) -> None:
    """Find the quickest method, or the best of rival models.

    Each method that applies gets a short run, at one point, and nothing is stored. The table gives its gain in variance
    over plain sampling, and the time that it would take to reach the target, which is --rtol 0.001 by default. The
    methods sensitivity and multilevel are left out.

    A RIVAL is another model of the same quantity, as FILE.py:FUNC.
    """
    emit(quietly(lambda: mc.compare(job, *rivals, **given_settings(flags))), flags)


@app.command(epilog=example("mcdist report walk.zarr -o walk.html"))
@store_argument
@click.option("-o", "--out", required=True, metavar="FILE.html", help="The page to write.")
@click.option("--density", metavar="FILE.py:FUNC", help="A reference density f(x) for the histogram.")
def report(store: str, out: str, density: str | None) -> None:
    """Write a run's report as one HTML page.

    The page needs no other file. It has the estimates, plots, warnings, diagnostics, and the commands that reproduce
    the run. This needs the "plot" extra.
    """
    from mcdist.model.loading import load_experiment

    quietly(lambda: mc.load(store).report(out, density=density and load_experiment(density).function))
    write(out)


@app.command(epilog=example("mcdist examples", "mcdist examples bridge --run", "mcdist examples --copy jobs"))
@click.argument("name", required=False)
@click.option("--run", is_flag=True, help="Run the example NAME.")
@click.option("--copy", type=Path, metavar="FOLDER", help="Copy NAME's file there; without NAME, every file.")
@taking("store", "target", "seed", "workers", "json", "progress")
def examples(name: str | None, run: bool, copy: Path | None, **flags: Any) -> None:
    """List, copy and run the example jobs.

    Without NAME, it lists them. With NAME, it describes that one, and prints the command that runs it.
    """
    from mcdist.cli import examples as example_jobs

    chosen, copy = None if name is None else example_jobs.find(name), copy and Path(os.path.expanduser(copy))
    if run and chosen is None:
        raise mc.InputError("Name the example to run, as in: mcdist examples bridge --run")
    if copy is not None:
        files = [file for file in sorted(example_jobs.folder().iterdir()) if file.suffix in (".py", ".toml")]
        example_jobs.copy([chosen.file] if chosen else files, copy)
    if chosen and run:
        finish(lambda: example_jobs.run(chosen, copy or example_jobs.folder(), given_settings(flags)), flags)
    elif chosen:
        write(f"{chosen.about}\n\n{chosen.command(copy or example_jobs.folder())}")
    else:
        write(example_jobs.listing() if copy is None else f"Copied. Try: {example_jobs.find('bridge').command(copy)}")
