"""Plans as JSON.

A file holds the arguments of the public constructors, so it outlives changes to the classes'
fields, and reading it can build nothing but the classes that are listed here.

Version 2 adds the moments of influence values, and pairs of models whose covariance is not known.
Version 3 adds weights that all outputs share, and version 4 lists of statistics. A plan is written
as the lowest version that can hold it, so that earlier releases can read it.
"""

import functools
import itertools
import json
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._allocation.plan import Plan
from .._allocation.status import Status, has_plan
from .._core.disk import replacing
from .._core.errors import naming
from .._core.inputs import is_traced, read_integer, read_numbers
from .._estimators.base import AbstractSampled
from .._estimators.ensemble import EnsembleACV
from .._estimators.grouped import MLBLUE, GroupACV, NestedGroupACV
from .._estimators.trees import GIS, GMF, GRD
from .._statistics.argument import read_definition
from .._statistics.checks import check_covariances
from .._statistics.deviation import StandardDeviation
from .._statistics.influence import Absent, Influence
from .._statistics.mean import Mean
from .._statistics.observed import Observed
from .._statistics.pilot import labelled
from .._statistics.quantiles import CVaR, Quantile
from .._statistics.several import Several
from .._statistics.tails import Probability
from .._statistics.variance import MeanAndVariance, Variance
from .json_text import load_json
from .sizes import PathLike, read_bytes

_FORMAT = "groupacv-plan"
_VERSIONS = (1, 2, 3, 4)

_STATISTICS: dict[type, tuple[str, ...]] = {
    Mean: ("covariance", "outputs", "known_means"),
    Variance: ("covariance", "W", "outputs", "known_variances"),
    MeanAndVariance: ("covariance", "W", "B", "outputs", "known_means", "known_variances"),
}
_DEFINITIONS = {kind.__name__: kind for kind in (StandardDeviation, Probability, Quantile, CVaR)}
_ESTIMATORS: dict[type, tuple[str, ...]] = {
    MLBLUE: ("costs", "groups"),
    NestedGroupACV: ("costs", "groups"),
    GroupACV: ("costs", "groups", "blocks"),
    GMF: ("costs", "parents"),
    GRD: ("costs", "parents", "alpha"),
    GIS: ("costs", "parents"),
}
_RESULTS = ("counts", "evaluations", "variance", "cost", "relaxed_counts", "relaxed_variance")
_RESULTS += ("objective", "lower_bound")
_STATUSES = {name: getattr(Status, name) for name in ("ok", "not_converged", "imprecise")}
_PER_OUTPUT, _SHARED, _LIST = "Mean.per_output", "Mean.shared", "list"


def save_plan(plan: Plan, path: PathLike) -> None:
    """Write one plan, with its estimator and moments, as JSON that `load_plan` reads exactly.

    The file holds no functions. So to run a plan for a `Functional`, give `statistic=` beside it.
    A file already at `path` is replaced only once the new one is complete.

    Args:
        plan: One plan of a built-in estimator.
        path: The file to write.

    Raises:
        ValueError: If the plan failed, is a batch of plans, or is for an estimator of your own.

    Example:
        ```python
        gacv.save_plan(plan, "plan.json")
        ```
    """
    write_plan(plan, path, None)


def load_plan(path: PathLike) -> Plan:
    """Read a plan written by `save_plan` or `groupacv plan --save`. No code in it is ever run.

    Args:
        path: The file to read.

    Returns:
        The plan as it was saved.

    Raises:
        ValueError: If the file is no saved plan, is damaged, or is of a later version.

    Example:
        ```python
        gacv.save_plan(plan, "plan.json")
        print(gacv.load_plan("plan.json"))
        ```
    """
    return read_plan(path)[0]


def write_plan(plan: Plan, path: PathLike, names: Sequence[str] | None) -> None:
    """`save_plan`, with the models' names for the command line to match columns by."""
    if not isinstance(plan, Plan):
        raise ValueError(f"plan must be a Plan, not {plan!r:.60}. Call save_plan(plan, path).")
    if is_traced(plan):
        raise ValueError("plan is being traced. Save it outside jit, vmap and grad.")
    if np.ndim(plan.ok):
        raise ValueError(
            f"plan is a batch of {np.size(plan.ok)} plans. Save one at a time: "
            "jax.tree.map(lambda x: x[i], plans)."
        )
    if not has_plan(plan.status):
        raise ValueError(f"plan has failed, so there is nothing to save. {Status[plan.status]}")
    estimator = _describe_estimator(plan.estimator)
    assert isinstance(plan.estimator, AbstractSampled)
    statistic = plan.estimator.statistic
    document = {
        "format": _FORMAT,
        "version": _version(statistic),
        "models": names or statistic._names,
        **({"output_names": statistic._output_names} if statistic._output_names else {}),
        "status": next(name for name, status in _STATUSES.items() if plan.status == status),
        **{name: _plain(getattr(plan, name)) for name in _RESULTS},
        "estimator": estimator,
        "statistic": _describe_statistic(statistic),
    }
    lines = (f'  "{key}": {json.dumps(value, allow_nan=False)}' for key, value in document.items())
    with replacing(path) as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")


def _version(statistic: Any) -> int:
    if isinstance(getattr(statistic, "definition", None), Several):
        return 4
    if type(statistic) is Mean and statistic._shared:
        return 3
    return 2 if isinstance(statistic, Influence) or statistic._apart else 1


def _plain(value: Any) -> Any:
    """`value` in JSON's types. Those have no infinity or NaN, which become text."""
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if not hasattr(value, "dtype"):
        return value
    array = np.asarray(value)
    return np.where(np.isfinite(array), array.astype(object), array.astype(str)).tolist()


def _describe(module: Any, kinds: dict[type, tuple[str, ...]]) -> dict[str, Any]:
    kind = type(module)
    if kind not in kinds:
        raise ValueError(
            f"plan uses {kind.__name__}, which is not built in, and a saved plan holds no code. "
            "Save plan.counts with numpy.save, and build the estimator again in your program."
        )
    return {"type": kind.__name__} | {name: _plain(getattr(module, name)) for name in kinds[kind]}


def _describe_estimator(estimator: Any) -> dict[str, Any]:
    if type(estimator) is not EnsembleACV:
        return _describe(estimator, _ESTIMATORS)
    member = _describe_estimator(estimator.member)
    return {"type": EnsembleACV.__name__, "member": member, "size": estimator.size}


def _describe_statistic(statistic: Any) -> dict[str, Any]:
    if type(statistic) is Influence:
        fields = _describe_influence(statistic)
    elif type(statistic) is Mean and statistic.separable:
        fields = {
            "type": _PER_OUTPUT,
            "covariances": _plain(statistic._blocks().first),
            "known_means": _plain(statistic.known_means),
        }
    else:
        fields = _describe(statistic, _STATISTICS)
        fields |= {"type": _SHARED} if type(statistic) is Mean and statistic._shared else {}
    fields |= {"apart": statistic._apart} if statistic._apart else {}
    return fields | {"precision": "single" if statistic.dtype == np.float32 else "double"}


def _describe_definition(definition: Any) -> dict[str, Any]:
    """One that is made of the user's functions has no `settings`."""
    if type(definition) in _DEFINITIONS.values():
        return {"of": type(definition).__name__, "settings": definition.settings}
    if isinstance(definition, Several):
        parts = list(map(_describe_definition, definition.parts))
        if all(part["settings"] is not None for part in parts):
            return {"of": _LIST, "settings": parts}
    is_class = any(definition.identity == kind.__name__ for kind in _STATISTICS)
    return {"of": definition.identity, "settings": {} if is_class else None}


def _describe_influence(statistic: Influence) -> dict[str, Any]:
    definition = statistic.definition
    return {
        "type": Influence.__name__,
        **_describe_definition(definition),
        "output_shape": definition.output_shape,
        "fitted": _plain(definition.fitted),
        "covariances": _plain(statistic.covariances),
        "width": statistic._layout.width,
    }


def read_plan(path: PathLike) -> tuple[Plan, tuple[str, ...] | None]:
    """A saved plan, and its models' names if it has them."""
    with naming(path):
        document = load_json(read_bytes(path))
        if not isinstance(document, dict) or document.get("format") != _FORMAT:
            raise ValueError("it is not a saved plan; write one with save_plan or --save")
        if document.get("version") not in _VERSIONS:
            raise ValueError(
                f"the plan has format version {document.get('version')!r}, but this release "
                f"reads up to version {_VERSIONS[-1]}; upgrade groupacv-jax"
            )
        try:
            plan = _build_plan(document)
            assert isinstance(plan.estimator, AbstractSampled)
            return plan, plan.estimator.statistic._names
        except (AttributeError, KeyError, OverflowError, TypeError) as error:
            cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else error
            raise ValueError(f"the plan is damaged ({cause}); save it again") from None


def _build(fields: dict[str, Any], kinds: dict[type, tuple[str, ...]], **given: Any) -> Any:
    makers: dict[str, Any] = {kind.__name__: (kind, names) for kind, names in kinds.items()}
    if Mean in kinds:
        makers[_PER_OUTPUT] = Mean.per_output, ("covariances", "known_means")
        makers[_SHARED] = functools.partial(Mean, _shared=True), ("covariance", "known_means")
    make, names = makers[fields["type"]]
    for name in names:
        given[name] = fields[name]
        if name.startswith("known_"):
            given[name] = {int(model): value for model, value in fields[name].items()}
    return make(**given)


def _build_estimator(fields: dict[str, Any], statistic: Any) -> AbstractSampled:
    if fields["type"] == EnsembleACV.__name__:
        return EnsembleACV(_build_estimator(fields["member"], statistic), fields["size"])
    return _build(fields, _ESTIMATORS, statistic=statistic)


def _build_definition(fields: dict[str, Any]) -> Any:
    if fields["of"] == _LIST:
        return read_definition(list(map(_build_definition, fields["settings"])))
    classes = {kind.__name__: kind._defined for kind in _STATISTICS}
    return (classes | _DEFINITIONS)[fields["of"]](**fields["settings"])


def _build_influence(fields: dict[str, Any], names: tuple[str, ...] | None) -> Influence:
    shape = tuple(read_integer("output_shape", size, 1) for size in fields["output_shape"])
    fitted = {name: read_numbers(name, value, float) for name, value in fields["fitted"].items()}
    stack = np.asarray(read_numbers("covariances", fields["covariances"], float))
    width = read_integer("width", fields.get("width", 1), 1)
    if (
        stack.ndim != 3
        or stack.shape[1] != stack.shape[2]
        or not stack.size
        or stack.shape[1] % width
    ):
        raise TypeError("'covariances' must be a square matrix for each target")
    if not all(np.isfinite(array).all() for array in fitted.values()):
        raise TypeError("'fitted' must be finite numbers")
    check_covariances("covariances", stack, width)
    if fields["settings"] is None:
        absent = Absent(str(fields["of"]), shape, fitted)
        return Influence(stack, absent, fields["precision"], width)
    definition = _build_definition(fields).for_outputs(shape).named(names)
    if definition.targets != len(stack) or width > 1:
        raise TypeError(f"'covariances' must have {definition.targets} matrices")
    # Any runs of as many models show which arrays the definition needs.
    models, outputs = stack.shape[1], definition.outputs
    runs = Observed(models, outputs, [(tuple(range(models)), np.zeros((2, models, outputs)))])
    # A grid of thresholds is made again from the runs, so its number of points is free.
    shapes = ({k: np.shape(x)[:2] for k, x in y.items()} for y in (definition.fit(runs), fitted))
    if next(shapes) != next(shapes):
        raise TypeError(f"'fitted' does not suit {definition}")
    return Influence(stack, definition.replaced(fitted=fitted), fields["precision"])


def _output_names(document: dict[str, Any]) -> tuple[str, ...] | None:
    return tuple(map(str, document.get("output_names", ()))) or None


def _with_models(statistic: Any, document: dict[str, Any]) -> Any:
    """The statistic with its names, and the pairs that it keeps apart."""
    names, models = document.get("models"), statistic.num_models
    if names is not None and len(names) != models:
        raise TypeError("'models' has the wrong length")
    apart = [tuple(pair) for pair in document["statistic"].get("apart", ())]
    if not set(apart) <= set(itertools.combinations(range(models), 2)):
        raise TypeError("'apart' must be pairs of the models")
    names = None if names is None else tuple(map(str, names))
    outputs = _output_names(document)
    if outputs is not None and len(outputs) != statistic.outputs:
        raise TypeError("'output_names' has the wrong length")
    return labelled(statistic, names, tuple((int(i), int(j)) for i, j in apart), outputs)


def _build_plan(document: dict[str, Any]) -> Plan:
    precision = document["statistic"]["precision"]
    if document["statistic"]["type"] == Influence.__name__:
        statistic = _build_influence(document["statistic"], _output_names(document))
    else:
        statistic = _build(document["statistic"], _STATISTICS, precision=precision)
    estimator = _build_estimator(document["estimator"], _with_models(statistic, document))
    whole = all(type(count) is int for count in document["counts"])
    integer = np.int32 if precision == "single" else np.int64
    targets = () if statistic.width == 1 else (statistic.width,)

    def result(name: str, shape: tuple[int, ...] = (), counted: bool = False) -> Array:
        value = np.array(document[name], dtype=object)
        if value.shape != shape or any(x is None for x in value.flat):
            raise TypeError(f"{name!r} must be numbers of shape {shape}")
        return jnp.asarray(value.astype(integer if counted else statistic.dtype))

    plan = Plan(
        counts=result("counts", (estimator.num_counts,), whole),
        evaluations=result("evaluations", (statistic.num_models,), whole),
        variance=result("variance", targets),
        cost=result("cost"),
        relaxed_counts=result("relaxed_counts", (estimator.num_counts,)),
        relaxed_variance=result("relaxed_variance", targets),
        objective=result("objective"),
        lower_bound=None if document["lower_bound"] is None else result("lower_bound"),
        ok=jnp.asarray(document["status"] == "ok"),
        status=jax.tree.map(jnp.asarray, _STATUSES[document["status"]]),
        estimator=estimator,
    )
    tolerance = 100 * np.finfo(statistic.dtype).eps
    if not np.allclose(estimator.evaluations(plan.counts), plan.evaluations, tolerance, 0):
        raise ValueError(
            "its counts and evaluations disagree, so it was edited and its variance is out of "
            "date; make a new plan"
        )
    return plan


def is_saved_plan(path: PathLike) -> bool:
    """Whether a file begins as a saved plan does."""
    with open(path, "rb") as file:
        return f'"format": "{_FORMAT}"'.encode() in file.read(100)
