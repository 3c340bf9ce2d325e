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
    """Large Monte Carlo batches on Dask and Zarr. A STORE is a path, or an s3:// address."""


@app.command(epilog=example("mcdist run walk.py:walk_max --store walk.zarr --rtol 1e-3 -p steps=100"))
@job_argument
@taking(*RUN_FLAGS, "allow_changes", "json", "csv", "progress")
@click.option("--dry-run", is_flag=True, help="Project the cost from a pilot; store nothing.")
def run(job: str, dry_run: bool, **flags: Any) -> None:
    """Run a model; the same command continues it."""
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
    """Continue a run to the target that it has."""
    finish(lambda: mc.resume(store, **given_settings(flags)), flags)


@app.command(epilog=example("mcdist refine walk.zarr --rtol 1e-4", "mcdist refine walk.zarr --sweep steps=200,400"))
@store_argument
@taking("target", "budget", "confidence", "sweep", "model", "place", "allow_changes", "json", "csv", "progress")
def refine(store: str, **flags: Any) -> None:
    """Take a run to a new target, or add points."""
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
    """Start a run that outlives this command."""
    submission = quietly(lambda: mc.submit(job, **given_settings(flags)))
    if not flags["quiet"]:
        detached.announce(submission)
    emit(submission, flags)


@app.command(epilog=example("mcdist cancel walk.zarr"))
@store_argument
@taking("json")
def cancel(store: str, **flags: Any) -> None:
    """Stop a run, and leave it resumable."""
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
@click.option("--outputs", multiple=True, metavar="NAME,...", help="Only these, and what is estimated from them.")
@point_option
@click.option("--all", is_flag=True, help="List every estimate and element, however many.")
@click.option("--side", default="both", metavar="SIDE", help="both, or upper or lower for a one-sided bound.")
@click.option("--watch", is_flag=True, help="Follow live runs, and print them; exit with 1 if one fails.")
@taking("confidence", "json", "csv")
def show(stores: tuple[str, ...], side: str, watch: bool, **flags: Any) -> None:
    """Print stored runs, finished or live; a large one in summary."""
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
    """Pool runs of one experiment."""
    merged = mc.merge(stores, out)
    if duplicates := merged.history[-1]["duplicates"]:
        print(f"{duplicates:,} samples came from a seed that another run shares, and count once.", file=sys.stderr)
    emit(merged, flags)


@app.command(epilog=example("mcdist verify walk.zarr", "mcdist verify walk.zarr --chunk 41"))
@store_argument
@click.option("--chunk", type=int, metavar="K", help="Run this one chunk, in this process.")
@click.option("--point", default=0, metavar="I", help="The chunk's point, by its place in the sweep.")
@click.option("--lane", default=0, metavar="L", help="The chunk's group of chains.")
@taking("model", "json")
def verify(store: str, chunk: int | None, point: int, lane: int, **flags: Any) -> None:
    """Check a store, and recompute some of it."""
    emit(quietly(lambda: mc.verify(store, chunk=chunk, point=point, lane=lane, model=flags["model"])), flags)


@app.command(epilog=example("mcdist samples walk.zarr -o walk.parquet", "mcdist samples walk.zarr -p steps=200"))
@store_argument
@click.option("-o", "--out", metavar="FILE", help="A .csv or .parquet file to write. Without it, print CSV.")
@point_option
def samples(store: str, out: str | None, **flags: Any) -> None:
    """Export the samples that a run kept."""
    from mcdist.cli.samples import export

    export(mc.load(store), out, given_settings(flags).get("params", {}))


@app.command(epilog=example("mcdist replay walk.zarr", "mcdist replay walk.zarr 1343490 -p steps=200"))
@store_argument
@click.argument("sample", required=False)
@point_option
@taking("model", "json")
def replay(store: str, sample: str | None, **flags: Any) -> None:
    """Recompute a sample; or list the extreme ones."""
    from mcdist.cli.samples import list_samples
    from mcdist.driving import public, replayed_sample

    run, settings = mc.load(store), given_settings(flags)
    point = settings.pop("params", {})
    if sample is None:
        emit(list_samples(run, point), flags)
    else:
        emit(quietly(lambda: public(replayed_sample)(run, sample, point, settings)[0]), flags)


@app.command(epilog=example("mcdist compare pi.py:hit_or_miss pi.py:quarter_circle --rtol 1e-5"))
@job_argument
@click.argument("rivals", nargs=-1, metavar="[RIVAL]...")
@taking("target", "point", "place", "json")
def compare(job: str, rivals: tuple[str, ...], **flags: Any) -> None:
    """Pilot every method, and any rival models."""
    emit(quietly(lambda: mc.compare(job, *rivals, **given_settings(flags))), flags)


@app.command(epilog=example("mcdist report walk.zarr -o walk.html"))
@store_argument
@click.option("-o", "--out", required=True, metavar="FILE.html", help="The page to write.")
@click.option("--density", metavar="FILE.py:FUNC", help="A reference density f(x) for the histogram.")
def report(store: str, out: str, density: str | None) -> None:
    """Write a run's report as one HTML page."""
    from mcdist.model.loading import load_experiment

    quietly(lambda: mc.load(store).report(out, density=density and load_experiment(density).function))
    write(out)


@app.command(epilog=example("mcdist examples", "mcdist examples bridge --run", "mcdist examples --copy jobs"))
@click.argument("name", required=False)
@click.option("--run", is_flag=True, help="Run the example NAME.")
@click.option("--copy", type=Path, metavar="FOLDER", help="Copy its file there; without NAME, all of them.")
@taking("store", "target", "seed", "workers", "json", "progress")
def examples(name: str | None, run: bool, copy: Path | None, **flags: Any) -> None:
    """List, copy and run the example jobs."""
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
