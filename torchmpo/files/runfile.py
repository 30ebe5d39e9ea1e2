"""The run file: its keys, overrides, and the model that it describes. Nothing in it is evaluated as code."""

import contextlib
import copy
import math
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from torchmpo import limits
from torchmpo.errors import InputError, flag, integer, number, tidy, unknown
from torchmpo.files.text import parse_value, read_toml
from torchmpo.model.infinite import lattice_from
from torchmpo.model.lindbladian import Lindbladian
from torchmpo.model.operators import is_single
from torchmpo.options import OPTION_KEYS, RunOptions

Config = dict[str, Any]
PAIR_KEYS = ("alpha", "cutoff", "kac", "matrix")
PLACE_KEYS = ("sites", "offsets", "profile")
TIME_KEYS = ("t_end", "save_every")
TRAJECTORY_KEYS = ("trajectories", "unravelling")
STARTS = ("state", "run", "beta")
KEYS = {
    "lattice": ("shape", "periodic", "positions", "vectors", "basis", "local_dim"),
    "hamiltonian": ("op", "strength", *PAIR_KEYS, *PLACE_KEYS),
    "jump": ("op", "rate", "matrix", *PLACE_KEYS),
    "gate": ("op", "times", "every", "angle", *PLACE_KEYS),
    "initial": (*STARTS, "accuracy"),
    "evolve": (
        *TIME_KEYS,
        "t_start",
        "accuracy",
        "relative_accuracy",
        "bond_dim",
        "keep_states",
        "unit_cell",
        "device",
        "steady",
        "steady_tolerance",
        "period",
        "width",
        "order",
        "time_limit",
        "workers",
        *TRAJECTORY_KEYS,
        *OPTION_KEYS,
    ),
    "output": (
        "tensorboard",
        "checkpoint_every",
        "observables",
        "shots",
        "shots_basis",
        "shots_basis_is",
        "shots_seed",
    ),
}
LISTS = ("hamiltonian", "jump", "gate")
PHYSICS = ("lattice", "hamiltonian", "jump", "gate", "initial")
REQUIRED = {"hamiltonian": ("op", "strength"), "jump": ("op", "rate"), "gate": ("op",), "evolve": TIME_KEYS}


def read_config(path: Path, overrides: Iterable[str] = ()) -> Config:
    """Return the run file's tables, with the overrides KEY=VALUE applied and the keys checked."""
    config = _tidied(read_toml(path))
    if isinstance(config["initial"].get("run"), str):
        config["initial"]["run"] = str((path.parent / config["initial"]["run"]).resolve())
    return overridden(config, map(parse_override, overrides))


def parse_override(override: str) -> tuple[str, Any]:
    """Split KEY=VALUE."""
    key, equals, value = override.partition("=")
    if not equals:
        raise InputError(f"Expected KEY=VALUE, such as evolve.bond_dim=16, got {override!r}.")
    return key, parse_value(value)


def overridden(config: Config, changes: Iterable[tuple[str, Any]]) -> Config:
    """Return a checked copy of `config` with keys such as evolve.t_end or hamiltonian[1].strength set."""
    config = copy.deepcopy(config)
    for key, value in changes:
        parts = re.fullmatch(r"(\w+)(?:\[(\d+)\]|\.(\d+))?\.(\w+)", tidy(key))
        if not parts:
            raise InputError(f"A key looks like evolve.t_end or hamiltonian[0].strength, got {key!r}.")
        section, index, name = parts[1], parts[2] or parts[3], parts[4]
        if section not in KEYS:
            raise unknown("section", section, KEYS)
        tables = config[section] if section in LISTS else [config[section]]
        if int(index or 0) >= len(tables) or (index is None and len(tables) > 1):
            raise InputError(f"{key}: the file has {len(tables)} of [{section}]. Pick one, as in {section}[0].{name}.")
        if section == "initial" and name in STARTS and name not in config[section]:  # one start replaces another
            config[section].clear()
        value = str(Path(value).resolve()) if name == "run" and isinstance(value, str) else value
        tables[int(index or 0)][name] = value
    config = _tidied(config)
    _check_settings(config)
    return config


def changed_physics(old: Config, new: Config) -> str | None:
    """Return the first key that makes the two a different physical problem."""
    for section in PHYSICS:
        for (place, before), (_, after) in zip(_tables(old, section), _tables(new, section), strict=True):
            for key in sorted({*before, *after}):
                if before.get(key) != after.get(key):
                    return f"{place}.{key}"
    return None


def build_model(config: Config) -> Lindbladian:
    """Return the model that the tables describe."""
    with located("lattice"):
        options = dict(config["lattice"])
        local_dim = options.pop("local_dim", 2)
        model = Lindbladian(lattice_from(**options), local_dim)
    for place, table in _tables(config, "hamiltonian"):
        with located(place):
            options = {key: math.inf if value == "inf" else value for key, value in table.items()}
            op = _operator(options.pop("op"))
            is_pair = not is_single(op) and len(op) == 2 and not {"sites", "offsets"} & set(options)
            for key in set(options) & set(PLACE_KEYS if is_pair else PAIR_KEYS):
                needs = "sites or offsets" if is_pair else "two operators, and no sites or offsets"
                raise InputError(f"{key} would be ignored here: it goes with {needs}.")
            if is_pair:
                model.add_coupling(*op, **options)
            else:
                model.add_term(op, **options)
    for place, table in _tables(config, "jump"):
        with located(place):
            model.add_jump(**{**table, "op": _operator(table["op"])})
    for place, table in _tables(config, "gate"):
        with located(place):
            model.add_gate(**{**table, "op": _operator(table["op"])})
    model.check([run_options(config).t_start or 0.0, *model.corners])
    return model


def run_options(config: Config) -> RunOptions:
    """Return the checked options of the [evolve] table."""
    observables = _observables(config["output"].get("observables", {}))
    with located("evolve"):
        keys = {key: value for key, value in config["evolve"].items() if key not in TIME_KEYS + TRAJECTORY_KEYS}
        if "period" in keys:  # it asks for the limit, and the rows of its curve lie save_every apart
            keys = {"steady": True, "cycle_step": config["evolve"].get("save_every"), **keys}
        return RunOptions.of(
            observables=observables, **{key: math.inf if each == "inf" else each for key, each in keys.items()}
        )


@contextlib.contextmanager
def located(place: str) -> Iterator[None]:
    """Put the place in the file before the message of a refusal."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _observables(tables: Any) -> dict[str, Any]:
    """Read name = { 0 = "z", 3 = "z" }, with an optional weight, or a list of such tables, which is their sum."""
    observables: dict[str, Any] = {}
    if not isinstance(tables, dict):
        raise InputError('output.observables must be a table, such as { z0 = { 0 = "z" } }.')
    for name, given in tables.items():
        if given == "squeezing":
            observables[name] = given
            continue
        terms = [
            dict(each) if isinstance(each, dict) else {"": 0}
            for each in (given if isinstance(given, list) else [given])
        ]
        weights = [term.pop("weight", 1) for term in terms]
        if not terms or not all(site.isdecimal() for term in terms for site in term):
            raise InputError(
                f'output.observables.{name} must give an operator for each site number, as in {{ 0 = "z", 3 = "z", '
                "weight = 0.5 }, or be a list of such tables."
            )
        observables[name] = [
            (w, {int(site): op for site, op in term.items()}) for w, term in zip(weights, terms, strict=True)
        ]
    return observables


def _operator(op: Any) -> Any:
    return op[0] if isinstance(op, list) and len(op) == 1 else op


def _tables(config: Config, section: str) -> list[tuple[str, dict[str, Any]]]:
    if section in LISTS:
        return [(f"{section}[{index}]", table) for index, table in enumerate(config[section])]
    return [(section, config[section])]


def _tidied(given: Config) -> Config:
    """Return all sections, with their keys in lower case and known."""
    config: Config = {section: [] if section in LISTS else {} for section in KEYS}
    for section, content in _lowered(given, "section", KEYS).items():
        tables = content if isinstance(content, list) and section in LISTS else [content]
        if not all(isinstance(table, dict) for table in tables):
            raise InputError(
                f"{section} must be a table, under a line [{f'[{section}]' if section in LISTS else section}]."
            )
        tables = [_lowered(table, f"key of [{section}]", KEYS[section]) for table in tables]
        config[section] = tables if section in LISTS else tables[0]
    return config


def _lowered(table: dict[str, Any], kind: str, known: Iterable[str]) -> dict[str, Any]:
    result = {}
    for key, value in table.items():
        if tidy(key) not in known:
            homes = [f" It belongs under [{name}]." for name, keys in KEYS.items() if tidy(key) in keys]
            raise InputError(f"{unknown(kind, key, known)}{homes[0] if homes else ''}")
        if tidy(key) in result:
            raise InputError(f"The {kind} {key!r} is given twice, with different capitals.")
        # JSON has no infinity, so it is kept as a word.
        result[tidy(key)] = (
            list(map(_finite, value)) if tidy(key) == "shape" and isinstance(value, list) else _finite(value)
        )
    return result


def _finite(value: Any) -> Any:
    return "inf" if value == math.inf or (isinstance(value, str) and tidy(value) in ("inf", "infinity")) else value


def _check_settings(config: Config) -> None:
    for section, keys in REQUIRED.items():
        for place, table in _tables(config, section):
            for key in (key for key in keys if key not in table):
                raise InputError(f"{place}.{key} is missing.")
    initial = config["initial"]
    if len(initial.keys() & set(STARTS)) != 1 or not isinstance(initial.get("run", ""), str):
        raise InputError(
            '[initial] takes either state, such as "-y", or run, the folder of an earlier run, '
            "or beta, for a thermal state."
        )
    if "accuracy" in initial and "beta" not in initial:
        raise InputError(
            "initial.accuracy is that of a thermal state, and would be ignored. The run's is under [evolve]."
        )
    state = config["initial"].get("state")
    if isinstance(state, list) and all(isinstance(each, int | float) for each in state):
        raise InputError(
            f'initial.state = {state} is ambiguous. Write levels as ["0", "1"], and a ket as {{ ket = … }}.'
        )
    if "unravelling" in config["evolve"] and "trajectories" not in config["evolve"]:
        raise InputError("evolve.unravelling would be ignored without trajectories.")
    output = config["output"]
    run_options(config)
    with located("output"):
        for key in ("shots_basis", "shots_basis_is", "shots_seed"):
            if key in output and "shots" not in output:
                raise InputError(f"{key} would be ignored without shots.")
        integer("shots", output.get("shots", 0), 0, limits.SAMPLES)
        integer("shots_seed", output.get("shots_seed", 0), 0, 2**63 - 1)
        flag("tensorboard", output.get("tensorboard", True))
        number("checkpoint_every", output.get("checkpoint_every", 0), zero=True)
