"""The result of a study."""

import dataclasses
import numbers
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int

from .._allocation.plan import Plan
from .._allocation.screening import replaced
from .._core.errors import warn
from .._core.inputs import is_traced
from .._estimators.grouped import MLBLUE
from .._statistics.definition import OVERFLOW, AbstractDefinition
from .._statistics.observed import namespace
from .._statistics.pilot import labelled
from . import printing
from .convergence import Convergence
from .derived import delta_method
from .errors import MOST_COVARYING, Fit
from .explanation import Explanation, explained
from .intervals import Asymmetry, interval
from .record import Record

if TYPE_CHECKING:
    import pandas

Targets = np.float64 | Float[np.ndarray, "*shape"]

_Class = TypeVar("_Class", bound=type)


def as_pytree(kind: _Class) -> _Class:
    """JAX leaves the record out. As a static field, `jit` would return that of an earlier call."""
    fields = [field for field in dataclasses.fields(kind) if field.name != "_record"]
    static = [field.name for field in fields if field.metadata.get("static")]
    leaves = [field.name for field in fields if field.name not in static]
    return jax.tree_util.register_dataclass(kind, leaves, static, drop_fields=["_record"])


@as_pytree
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """What `estimate`, `combine` and `run_plan` return. It is a pytree.

    With one target the first three attributes are numbers, and otherwise arrays of one shape. An
    array of levels or thresholds is on the first axis. So is a list of statistics if their shapes
    agree, and otherwise it gives one vector. `MeanAndVariance` gives model 0's means, then the
    lower triangle of its outputs' covariance, row by row.

    Attributes:
        value: The estimate.
        standard_error: Its standard deviation.
        degrees_of_freedom: How well `standard_error` is known. Infinite for known moments.
        cost: The cost of all the runs, with the pilot, failed runs and those read from a store.
            `None` if the costs are not known.
        evaluations: Those runs, model by model.
        failures: How many of each model's runs failed and were skipped. `None` from `combine`.
        plan: The plan that was run. `None` from `combine` and `run_plan`.
        covariance: The covariance of `value.ravel()`. `None` for more than 256 targets.
        reached: Whether a target accuracy was met. `None` without one.
        targets: The name of each entry of `value.ravel()`. `None` for more than 256 targets.
        models: The models' names, if they have any.
        outputs: The outputs' names, likewise.
        design: `"sobol"` if the runs were on scrambled Sobol points, and otherwise `"random"`.
        surrogate: Whether a surrogate that was learnt from the inputs helped, and so was used.
        importance: Whether the runs were chosen with unequal chances, and weighted by them.
        bias: For an estimate of the limit of some levels, the size of the error that is thought to
            remain from the finest one. Otherwise `None`.
        convergence: For such an estimate, the levels' differences and costs, and their rates.
        total_error: The root of the sum of the squares of `standard_error` and any `bias`.

    Example:
        ```python
        result = gacv.combine(table)
        print(result.value, result.standard_error, result.evaluations)
        ```
    """

    value: Targets
    standard_error: Targets
    degrees_of_freedom: Targets
    cost: float | None
    evaluations: Int[np.ndarray, " models"]
    failures: Int[np.ndarray, " models"] | None
    plan: Plan | None
    covariance: Float[np.ndarray, "targets targets"] | None = None
    reached: bool | None = None
    targets: tuple[str, ...] | None = dataclasses.field(default=None, metadata={"static": True})
    models: tuple[str, ...] | None = dataclasses.field(default=None, metadata={"static": True})
    outputs: tuple[str, ...] | None = dataclasses.field(default=None, metadata={"static": True})
    design: str = dataclasses.field(default="random", metadata={"static": True})
    surrogate: bool = dataclasses.field(default=False, metadata={"static": True})
    importance: bool = dataclasses.field(default=False, metadata={"static": True})
    bias: Targets | None = None
    convergence: Convergence | None = None
    _asymmetry: Asymmetry | None = None
    #: Further lines to print: what the method did, and what its interval assumes.
    _notes: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})
    _derived: bool = dataclasses.field(default=False, metadata={"static": True})
    _record: Record | None = None

    @property
    def total_error(self) -> Targets:
        if self.bias is None:
            return self.standard_error
        return (self.standard_error**2 + self.bias**2) ** 0.5

    def interval(self, level: float = 0.95) -> tuple[Targets, Targets]:
        """A confidence interval for each target.

        It is Student's if the runs look normal. Otherwise it leans the way they are skewed. It
        stays within the statistic's range, and is one-sided for a tail that no run has reached. It
        allows for any `bias`.

        Args:
            level: The chance that an interval holds its target.

        Returns:
            The lower and the upper ends, each shaped like `value`.

        Raises:
            ValueError: If `level` is not between 0 and 1, or if the result is being traced.

        Example:
            ```python
            low, high = gacv.combine(table).interval(0.99)
            ```
        """
        if not (np.ndim(level) == 0 and _is_real(level) and 0 < level < 1):
            raise ValueError(
                f"level must lie between 0 and 1, but it is {level!r:.40}. For a 95% interval "
                "pass 0.95."
            )
        numbers = self.value, self.total_error, self.degrees_of_freedom
        if is_traced(numbers):
            raise ValueError(
                "interval needs a concrete result. Call it outside jit, vmap and grad."
            )
        value, error, freedom = map(np.ravel, np.broadcast_arrays(*map(np.asarray, numbers)))
        with np.errstate(invalid="ignore"):  # A bias may be infinite.
            low, high = interval(value, error, freedom, self._flat_asymmetry, float(level))
        return low.reshape(np.shape(self.value))[()], high.reshape(np.shape(self.value))[()]

    def to_frame(self, level: float = 0.95) -> "pandas.DataFrame":
        """A table with a row for each target, which needs pandas.

        Args:
            level: As for `interval`.

        Returns:
            The columns `value`, `standard_error`, `lower` and `upper`, and then any `bias` and
            `total_error`. The index has the `targets`, or else their places in `value`.
            `attrs["notes"]` holds the lines that are printed below the targets.

        Raises:
            ValueError: As `interval` does.

        Example:
            ```python
            print(gacv.combine(table, [gacv.Mean, gacv.Quantile(0.9)]).to_frame())
            ```
        """
        try:
            import pandas
        except ImportError as error:
            raise ImportError("to_frame needs pandas: pip install pandas") from error
        columns = {name: np.ravel(x) for name, x in self._columns(level).items()}
        shape: Any = np.shape(self.value)
        if self._is_named:
            index = pandas.Index(self.targets, name="target")
        elif len(shape) > 1:
            index = pandas.MultiIndex.from_product([range(size) for size in shape])
        else:
            index = None
        frame = pandas.DataFrame(columns, index)
        frame.attrs["notes"] = printing.footnotes(self)
        return frame

    def derive(self, function: Callable[[Any], Any]) -> "Estimate":
        """The estimate of a function of `value`, with its error by the delta method.

        It uses the targets' `covariance`, so the error that they share cancels in a difference.
        There is a warning if the function is far from linear over that error.

        Args:
            function: A differentiable JAX function from `value` to a number, an array, or a dict
                whose keys name the new targets.

        Returns:
            The new estimate, from the same runs. Any `bias` is the most that those of the targets
            can add up to.

        Raises:
            ValueError: If there are several targets and no `covariance`, if JAX cannot trace the
                function, or if it or its derivative is not finite.

        Example:
            ```python
            result = gacv.combine(table, [gacv.Mean, gacv.StandardDeviation()])
            print(result.derive(lambda value: {"design load": value[0] + 3 * value[1]}))
            ```
        """
        if is_traced(self.value):
            raise ValueError("derive needs a concrete result. Call it outside jit, vmap and grad.")
        value, error = (np.asarray(x, float) for x in (self.value, self.standard_error))
        covariance = error.reshape(1, 1) ** 2 if value.size == 1 else self.covariance
        if covariance is None or np.shape(covariance) != (value.size,) * 2:
            raise ValueError(
                "derive needs the targets' covariance. A result has none with more than "
                f"{MOST_COVARYING} targets, from run_plan, in a batch, or if its outputs have "
                "holes of their own. Let the models return the quantity, or use a Functional."
            )
        freedom = np.broadcast_to(self.degrees_of_freedom, value.shape).ravel()
        names = self._names(range(value.size))
        runs = np.ravel(self.evaluations)
        least = max(int(runs[0]) - int(np.count_nonzero(runs)), 1)
        fit, shape, names, jacobian = delta_method(
            function, value, np.asarray(covariance), freedom, self._flat_asymmetry, names, least
        )
        bias = None
        if self.bias is not None:
            # An infinite bias counts only where its target is used.
            each = np.where(jacobian != 0, np.ravel(self.bias + 0 * value), 0)
            bias = np.sum(np.abs(jacobian) * each, axis=1).reshape(shape)[()]
        return dataclasses.replace(
            self,
            **_numbers(fit, shape),
            targets=names,
            reached=None,
            bias=bias,
            convergence=None,
            _derived=True,
        )

    def explain(self) -> Explanation:
        """Where the gain over plain Monte Carlo comes from, and what would raise it.

        It works from the runs alone, and runs no model. Its plans know no limits on the runs.

        Returns:
            Two tables to print. For each of its `targets` it has the `gain`, and the
            `doubled_error` that twice the budget would give. For each of its `models` it has the
            `runs`, the `doubled_runs` and the `cost_shares`. `error_shares` and `loss_without` are
            arrays (models, targets). A field is represented by 256 of its targets.

        Raises:
            ValueError: For a result from `run_plan` or `derive`, one that JAX has rebuilt, or
                one from clusters or a finite pool.

        Example:
            ```python
            print(gacv.combine(table, costs=costs).explain())
            ```
        """
        record = self._recorded("explain")
        if self._derived:
            raise ValueError("This result is derived from another. Call explain on that one.")
        targets = record.left.targets
        models = self.models or [str(model) for model in range(record.left.models)]
        variance = np.ravel(self.standard_error)[targets] ** 2
        found = explained(record, variance, self.cost, self._names(targets), models)
        if self.bias is None:
            return found
        note = "This leaves the bias out, and its shares and plans are for the finest level's mean."
        return dataclasses.replace(found, _legend=(*found._legend, note))

    def runs(self) -> dict[str, Any]:
        """The runs that gave the value, in a form that `combine` and `runs=` take.

        Returns:
            A dict with each model's values, which have a row for each sample and NaN where it did
            not run. Named outputs are a dict again. Further entries hold any units and chances.

        Raises:
            ValueError: For a result from `run_plan`, or one that JAX has rebuilt. Runs of more than
                131,072 numbers are not pickled, and only the latest 32 such results keep them.

        Example:
            ```python
            result = gacv.estimate(problem.models, problem.sampler, costs=costs, budget=50.0, key=0)
            print(gacv.combine(result.runs(), gacv.StandardDeviation()))
            ```
        """
        return self._recorded("runs").table()

    def _recorded(self, method: str) -> Record:
        if self._record is None:
            raise ValueError(
                f"{method} needs the runs, which this result does not keep. It is from run_plan, "
                "or its outputs have holes of their own, or JAX has rebuilt it, as jit and "
                "jax.tree.map do. Call it on the result of estimate, combine or a Study."
            )
        return self._record

    @property
    def _flat_asymmetry(self) -> Asymmetry | None:
        # Under `vmap` every array has the batch's axes first.
        size = np.size(self.value)
        return jax.tree.map(
            lambda x: np.ravel(x) if np.size(x) == size else np.asarray(x), self._asymmetry
        )

    @property
    def _is_named(self) -> bool:
        """A batch of results has more numbers than names."""
        return self.targets is not None and len(self.targets) == np.size(self.value)

    def _names(self, indices: Iterable[int]) -> list[str]:
        if self.targets is not None and self._is_named:
            return [self.targets[index] for index in indices]
        places = (np.unravel_index(index, np.shape(self.value)) for index in indices)
        return [f"target {', '.join(map(str, place))}".strip() for place in places]

    def _columns(self, level: float) -> dict[str, Any]:
        low, high = self.interval(level)
        columns = {"value": self.value, "standard_error": self.standard_error}
        columns |= {"lower": low, "upper": high}
        if self.bias is not None:
            columns |= {"bias": self.bias + 0 * self.value, "total_error": self.total_error}
        return columns

    def __repr__(self) -> str:
        if is_traced(self.value):
            return f"Estimate(value={self.value}, standard_error={self.standard_error})"
        return printing.text(self)

    def _repr_html_(self) -> str | None:
        return None if is_traced(self.value) else printing.page(self)


def to_estimate(
    fit: Fit, definition: AbstractDefinition, doubts: Sequence[str], **fields: Any
) -> Estimate:
    """The result for the user, with a warning for each of the `doubts`. It may be traced."""
    xp = namespace(fit.value)
    if xp is np and not (np.isfinite(fit.value).all() and np.isfinite(fit.variance).all()):
        raise ValueError(OVERFLOW)
    for doubt in doubts:
        warn("{doubt}", doubt=doubt)
    if fields["plan"] is not None:
        fields["plan"] = _named(fields["plan"], fields.get("models"), definition.output_names)
    return Estimate(
        targets=tuple(definition.names()) if len(fit.value) <= MOST_COVARYING else None,
        outputs=definition.shown_outputs,
        **_numbers(fit, definition.shape),
        **fields,
    )


def _numbers(fit: Fit, shape: tuple[int, ...]) -> dict[str, Any]:
    """The fields of an `Estimate` that a fit gives."""
    xp = namespace(fit.value)
    # The root has no derivative at zero, where a constant output is.
    error = xp.where(fit.variance == 0, 0, xp.sqrt(xp.where(fit.variance == 0, 1, fit.variance)))
    covariance = None
    if fit.correlation is not None:
        covariance = fit.correlation * error * error[:, None]
        np.fill_diagonal(covariance, fit.variance)
    return {
        "value": fit.value.reshape(shape)[()],
        "standard_error": error.reshape(shape)[()],
        "degrees_of_freedom": fit.freedom.reshape(shape)[()],
        "covariance": covariance,
        "_asymmetry": Asymmetry(fit.skew, fit.limits),
    }


def _named(plan: Plan, models: tuple[str, ...] | None, outputs: tuple[str, ...] | None) -> Plan:
    """A study's plan with the names that it lacks."""
    if not isinstance(plan.estimator, MLBLUE):
        return plan
    own = plan.estimator.statistic
    models, outputs = None if own._names else models, None if own._output_names else outputs
    if models is None and outputs is None:
        return plan
    statistic = labelled(own, models, (), outputs)
    return dataclasses.replace(plan, estimator=replaced(plan.estimator, "statistic", statistic))


def _is_real(level: object) -> bool:
    return isinstance(level, numbers.Real) or np.asarray(level).dtype.kind == "f"
