"""A study described in TOML. It is data: nothing in it is evaluated."""

import difflib
import tomllib
from pathlib import Path
from typing import Any, NamedTuple

from .._sampling.inputs import Inputs
from .._statistics.named import OPTIONS, statistic_named, statistics_named
from .._tables.names import SHEET_INDEX
from .run_sheet import Outputs
from .sizes import PathLike

_NUMBER, _NUMBERS = (int, float), (int, float, list)
#: The keys that are `Study`'s arguments, with the types that they may have.
_PASSED_ON: dict[str, tuple[type, ...]] = {
    "budget": _NUMBER,
    "target_error": _NUMBERS,
    "relative_error": _NUMBERS,
    "target_variance": _NUMBERS,
    "pilot": (int,),
    "unbiased": (bool,),
    "design": (str,),
    "surrogate": (bool,),
    "importance": (bool,),
    "check_store": (bool,),
    "objective": (str,),
    "target_weights": (list,),
    "known_means": (dict,),
    "known_variances": (dict,),
}
_LIMITS = {"min_runs": "min_evaluations", "max_runs": "max_evaluations"}
_KEYS = {
    **{"seed": (int,), "store": (str,), "models": (dict,), "inputs": (dict,)},
    **{"correlation": (list,), "statistic": (str, list), "outputs": (int, list)},
    **dict.fromkeys(OPTIONS, _NUMBERS),
    **dict.fromkeys(_LIMITS, (dict,)),
    **_PASSED_ON,
}
_WITH_TEXT = ("models", "inputs", "statistic", "outputs")
#: Each output of each model is a column of the sheet.
_MOST_OUTPUTS = 100_000
_KINDS = {int: "a whole number", float: "a number", str: "text in quotes", bool: "true or false"}
_KINDS |= {list: "a list", dict: "a table"}
_EXAMPLES = {
    "seed": "seed = 0",
    "models": "[models], then a line for each with its cost, such as fine = 1.0",
    "inputs": '[inputs], then a line for each, such as speed = {distribution = "norm", scale = 2}',
}


class StudyFile(NamedTuple):
    models: list[str]
    inputs: Inputs
    #: What tells a model's columns in a run sheet apart.
    columns: Outputs
    #: The keywords for `Study`.
    options: dict[str, Any]

    @property
    def outputs(self) -> int:
        return self.columns if isinstance(self.columns, int) else len(self.columns)

    def told(self, values: Any) -> Any:
        """A sheet's values, (samples, outputs), with the outputs' names if they have any."""
        if isinstance(self.columns, int):
            return values
        return dict(zip(self.columns, values.T, strict=True))


def is_study_file(path: PathLike) -> bool:
    return Path(path).suffix.lower() == ".toml"


def read_study_file(path: PathLike) -> StudyFile:
    try:
        content = tomllib.loads(Path(path).read_bytes().decode("utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise ValueError(f"it is not a study in TOML, saved as UTF-8: {error}") from None
    for key, value in content.items():
        if key not in _KEYS:
            raise ValueError(f"it has the unknown key {key!r}; {_suggestion(key, _KEYS)}")
        if type(value) not in _KEYS[key]:
            kinds = [x for x in _KEYS[key] if x is not int or float not in _KEYS[key]]
            wanted = " or ".join(_KINDS[x] for x in kinds)
            raise ValueError(f"{key} is {value!r:.60}, but must be {wanted}")
        if key not in _WITH_TEXT and type(value) in (list, dict) and not _numbers(value):
            raise ValueError(f"{key} is {value!r:.60}, but may hold only numbers")
    for key, example in _EXAMPLES.items():
        if content.get(key, {}) == {}:
            raise ValueError(f"it has no {key}; add {example}")
    for table in ("models", "inputs"):
        if misplaced := [
            x for x, v in content[table].items() if x in _KEYS and type(v) is not dict
        ]:
            raise ValueError(
                f"{misplaced[0]} stands under [{table}]; move it above the first table"
            )
    names = [SHEET_INDEX, *content["inputs"], *content["models"]]
    if twice := [x for i, x in enumerate(names) if x.casefold() in map(str.casefold, names[:i])]:
        raise ValueError(f"{twice[0]!r} would name two columns of the run sheet; rename one")
    outputs = _outputs(content.get("outputs", 1))

    distributions = {name: _distribution(name, x) for name, x in content["inputs"].items()}
    points = {option: content[option] for option in OPTIONS if option in content}
    options = {
        "key": content["seed"],
        "costs": {name: _cost(name, entry) for name, entry in content["models"].items()},
        "statistic": _statistic(content.get("statistic", "mean"), points),
        "store": Path(path).parent / Path(content.get("store", Path(path).stem)).expanduser(),
    }
    options |= {key: content[key] for key in _PASSED_ON if key in content}
    options |= {name: content[key] for key, name in _LIMITS.items() if key in content}
    inputs = Inputs(distributions, content.get("correlation"))
    return StudyFile(list(content["models"]), inputs, outputs, options)


def _outputs(given: int | list[Any]) -> Outputs:
    if not 1 <= (given if isinstance(given, int) else len(given)) <= _MOST_OUTPUTS:
        raise ValueError(f"outputs must be from 1 to {_MOST_OUTPUTS:,}, or a list of their names")
    if isinstance(given, int):
        return given
    names = {name.casefold() for name in given if isinstance(name, str) and name.strip()}
    if len(names) < len(given):
        raise ValueError(f'outputs is {given!r:.60}; give different names, as in ["lift", "drag"]')
    return tuple(given)


def _statistic(given: str | list[Any], points: dict[str, Any]) -> Any:
    if isinstance(given, str):
        return statistic_named(given, points)
    entries = []
    for entry in given:
        own = dict(entry) if isinstance(entry, dict) else {"name": entry}
        name = own.pop("name", None)
        if not (isinstance(name, str) and own.keys() <= OPTIONS.keys() and _numbers(own)):
            raise ValueError(
                f'statistic has the entry {entry!r:.60}; give a name such as "mean", or a name '
                'with its at, above or below, as in {name = "quantile", at = 0.9}'
            )
        entries.append((name, own))
    return statistics_named(entries, points)


def _numbers(value: Any) -> bool:
    if type(value) in (list, dict):
        return all(map(_numbers, value.values() if type(value) is dict else value))
    return type(value) in _NUMBER


def _suggestion(word: str, known: Any) -> str:
    close = difflib.get_close_matches(word, list(known), 1)
    return f"did you mean {close[0]!r}?" if close else f"it may have {', '.join(known)}"


def _cost(name: str, entry: Any) -> float:
    cost: Any = entry["cost"] if isinstance(entry, dict) and entry.keys() == {"cost"} else entry
    if type(cost) not in _NUMBER:
        raise ValueError(f"models.{name} is {entry!r:.60}; give the cost of one run, as a number")
    return cost


def _distribution(name: str, entry: Any) -> Any:
    """Only a distribution of SciPy's is looked up, and it is given only numbers."""
    from scipy import stats  # Slow to import.

    if not isinstance(entry, dict) or not isinstance(entry.get("distribution"), str):
        raise ValueError(f'inputs.{name} names no distribution; write {{distribution = "norm"}}')
    given = dict(entry)
    kind = "norm" if (kind := given.pop("distribution")) == "normal" else kind
    kinds = stats.rv_continuous | stats.rv_discrete
    families = {key: x for key, x in vars(stats).items() if isinstance(x, kinds)}
    if kind not in families:
        close = difflib.get_close_matches(kind, families, 1) or ["uniform"]
        raise ValueError(
            f"inputs.{name} has the distribution {kind!r}, which scipy.stats lacks; did you mean "
            f"{close[0]!r}?"
        )
    if wrong := [key for key, value in given.items() if type(value) not in _NUMBER]:
        raise ValueError(f"inputs.{name}.{wrong[0]} is {given[wrong[0]]!r:.40}; give a number")
    if kind == "uniform" and given.keys() == {"low", "high"}:
        given = {"loc": given["low"], "scale": given["high"] - given["low"]}
    if kind == "norm" and given.keys() == {"mean", "sd"}:
        given = {"loc": given["mean"], "scale": given["sd"]}
    family = families[kind]
    shapes = family.shapes.split(", ") if family.shapes else []
    optional = ["loc", "scale"] if isinstance(family, stats.rv_continuous) else ["loc"]
    if not set(shapes) <= given.keys() <= {*shapes, *optional}:
        other = {"uniform": ", or low and high", "norm": ", or mean and sd"}.get(kind, "")
        raise ValueError(
            f"inputs.{name} has the parameters {', '.join(given) or 'none'}, but {kind} takes "
            f"{', '.join(shapes + optional)}{other}"
        )
    return family(**given)
