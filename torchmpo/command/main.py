"""The `torchmpo` command. PyTorch loads only once the arguments and the run file have been found in order."""

import argparse
import logging
import sys
import time
from collections.abc import Callable, Sequence
from importlib import resources
from pathlib import Path

import torchmpo
from torchmpo.errors import EvolutionError, InputError, Interrupted


def main(arguments: Sequence[str] | None = None) -> int:
    """Return 0 on success, 2 for refused input, 1 for a failed run, and 128 + n after signal n."""
    parsed = _parser().parse_args(arguments)
    logging.basicConfig(format="warning: %(message)s", level=logging.WARNING)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # an ASCII terminal cannot show ρ
    try:
        return parsed.action(parsed) or 0
    except Interrupted as signal:
        print(f"Stopped and saved. Go on with: torchmpo resume {parsed.out}", file=sys.stderr)
        return 128 + signal.args[0]
    except KeyboardInterrupt:
        return _fail("interrupted", 130)
    except InputError as error:
        return _fail(str(error), 2)
    except EvolutionError as error:
        return _fail(f"{error} The rows so far are in {parsed.out}.", 1)
    except (OSError, MemoryError) as error:
        return _fail(f"{error or 'Out of memory'}. A checkpoint written earlier is intact, and can be resumed.", 1)


def _fail(message: str, code: int) -> int:
    print(f"error: {message}", file=sys.stderr)
    if processes := sys.modules.get("torchmpo.machine.processes"):
        processes.abort_job(code)
    return code


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("torchmpo", description="Lindblad dynamics of long-range spin lattices.")
    parser.add_argument("--version", action="version", version=f"torchmpo {torchmpo.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    run, resume, sweep, spectrum, plot, example, device = (
        _command(commands, action) for action in (_run, _resume, _sweep, _spectrum, _plot, _example, _check_device)
    )
    resume.add_argument("out", type=Path, metavar="DIR")
    for command in (run, sweep):
        command.add_argument("file", type=Path, metavar="FILE")
        command.add_argument("--out", type=Path, metavar="DIR", help="a new folder (default: runs/FILE-DATE-TIME)")
        command.add_argument("--dry-run", action="store_true", help="print the model, estimator and memory, and stop")
    for command in (run, resume, sweep):
        command.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="as evolve.bond_dim=16")
    sweep.add_argument("--over", action="append", required=True, metavar="KEY=V1,V2", help="one axis of the grid")
    sweep.add_argument("--zip", action="store_true", help="take the axes in step, as a list and not a grid")
    sweep.add_argument("--cold", action="store_true", help="start every steady state from [initial]")
    spectrum.add_argument("out", type=Path, metavar="DIR", help="the folder of a steady state")
    spectrum.add_argument("--op", default="-", help="B, on one site; A is its adjoint (default: -, the emission)")
    source = spectrum.add_mutually_exclusive_group()
    source.add_argument("--site", type=int, help="let B act on this site alone")
    source.add_argument("--q", type=float, nargs="+", help="sum B over the sites with this wave vector (default: 0)")
    spectrum.add_argument("--omega", type=float, nargs=2, required=True, metavar=("FROM", "TO"))
    spectrum.add_argument("--points", type=int, default=401)
    spectrum.add_argument("--accuracy", type=float, help="relative to the peak")
    spectrum.add_argument("--bond-dim", type=int)
    plot.add_argument("folders", type=Path, nargs="+", metavar="DIR")
    plot.add_argument("--out", type=Path, metavar="FILE", help="default: in the first folder")
    example.add_argument("file", type=Path, nargs="?", metavar="FILE", help="default: print it")
    device.add_argument("--device", default="auto", help="as cuda:1; cpu runs the code for a GPU on the CPU")
    device.add_argument("--seconds", type=float, default=90, help="for the runs that are timed (default: 90)")
    device.add_argument("--only", action="append", default=[], metavar="METHOD")
    return parser


def _command(commands: argparse._SubParsersAction, action: Callable[..., int | None]) -> argparse.ArgumentParser:
    parser = commands.add_parser(action.__name__[1:].replace("_", "-"), help=action.__doc__, description=action.__doc__)
    parser.set_defaults(action=action)
    return parser


def _config(parsed: argparse.Namespace) -> dict:
    """Read and check the run file, and settle the folder."""
    from torchmpo.files import runfile

    config = runfile.read_config(parsed.file, parsed.set)
    runfile.build_model(config)
    if parsed.out is None:
        from torchmpo.machine.processes import current_group

        parsed.out = current_group().share(Path("runs", f"{parsed.file.stem}-{time.strftime('%Y%m%d-%H%M%S')}"))
    return config


def _run(parsed: argparse.Namespace) -> None:
    """Evolve a run file."""
    config = _config(parsed)
    from torchmpo.command import single

    if parsed.dry_run:
        print(single.describe(single.run_of(config)))
    else:
        single.report(single.run(config, parsed.out), parsed.out)


def _resume(parsed: argparse.Namespace) -> int:
    """Go on with an interrupted run or sweep, or extend a finished run."""
    from torchmpo.command import single, sweep

    if not (parsed.out / "sweep.json").exists():
        single.report(single.resume(parsed.out, parsed.set), parsed.out)
        return 0
    if parsed.set:
        raise InputError("A sweep resumes as it was planned. Use --set on one of its point folders.")
    return int(not sweep.resume(parsed.out))


def _sweep(parsed: argparse.Namespace) -> int:
    """Run a file over a list or grid of settings, and compare the curves."""
    config = _config(parsed)
    from torchmpo.command import sweep

    points = sweep.points_of(parsed.over, parsed.zip)
    if parsed.dry_run:
        print("\n\n".join(each.description for each in sweep.check(config, points)))
        return 0
    return int(not sweep.sweep(config, points, parsed.out, warm=not parsed.cold))


def _spectrum(parsed: argparse.Namespace) -> None:
    """Write the spectrum of a run's steady state to spectrum.csv and spectrum.png."""
    from torchmpo.command import spectrum

    source = spectrum.Source(parsed.op, parsed.site, parsed.q)
    spectrum.write(parsed.out, source, parsed.omega, parsed.points, accuracy=parsed.accuracy, bond_dim=parsed.bond_dim)


def _plot(parsed: argparse.Namespace) -> None:
    """Draw the curves of one or more run folders."""
    from torchmpo import plots
    from torchmpo.files.storage import read_table

    tables = {str(folder): read_table(folder / "observables.csv") for folder in parsed.folders}
    path = parsed.out or parsed.folders[0] / ("observables.png" if len(tables) == 1 else "comparison.png")
    sites = None
    if len(tables) == 1 and all((parsed.folders[0] / name).exists() for name in ("sites.csv", "checkpoint.pt")):
        sites = torchmpo.load(parsed.folders[0])._sites()
    try:
        plots.curves(tables, path, sites)
    except (ValueError, KeyError, OSError) as error:
        raise InputError(f"Cannot draw {path}: {error}") from None
    print(path)


def _check_device(parsed: argparse.Namespace) -> int:
    """Run each method on a GPU beside the CPU, and print their agreement and their speed."""
    from torchmpo.command import device

    return int(not device.check(parsed.device, parsed.seconds, parsed.only))


def _example(parsed: argparse.Namespace) -> None:
    """Write out an example run file."""
    text = (resources.files("torchmpo") / "files/example.toml").read_text("utf-8")
    if parsed.file is None:
        print(text, end="")
        return
    try:
        with parsed.file.open("x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"Cannot write {parsed.file}: {error.strerror}. Choose another name.") from None
    print(f"Wrote {parsed.file}. Next: torchmpo run {parsed.file}")
