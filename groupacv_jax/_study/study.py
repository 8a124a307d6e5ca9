"""`Study`: a study that is asked for runs and told their values."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Integral
from typing import Any, Literal, Self

import numpy as np
from jaxtyping import PRNGKeyArray

from .._allocation.plan import Plan
from .._allocation.request import Objective
from .._core.errors import InputError, Model
from .._core.inputs import Numbers, Precision, read_numbers
from .._inference.result import Estimate
from .._sampling.counts import extents
from .._sampling.keys import DRAW_FROM_THE_KEY
from .._sampling.streams import Sampler
from .._statistics.argument import StatisticLike
from .._statistics.definition import default_shape
from .._store.batches import Finished
from .._store.manifest import Manifest
from .._store.store import MANIFEST, Store
from .._tables.outputs import read_named
from .batch import Batch
from .course import Course, Meter
from .ledger import pieces
from .names import ModelNames
from .result import result_of
from .setup import read_setup

#: A dict with an entry for some models, by their numbers or their names.
ByModel = Mapping[Any, Numbers]

#: A value that is told again may differ by this share, as one does that went through a spreadsheet.
_SAME_VALUE = 1e-13
#: A spreadsheet saves the digits that it shows, so in a sheet it may be rounded to this many.
_FEWEST_DIGITS = 3


class Study:
    """A study whose runs are made by its caller, as in a cluster's queue or a laboratory.

    It decides as `estimate` does, and gives the same result for the same key, but calls no model.
    With a `store` it can be closed after any step and opened again with the same arguments.

    Args:
        models: The models' names, or their number. The first is the one to estimate.
        sampler: An `Inputs`, or a function `sampler(key, n)` that draws from its key alone.
        key: The only source of randomness. A whole number is taken as a seed.
        costs: The cost of one run of each model. Only a `plan` can stand in for them.
        budget: As for `estimate`, and so are all the others.
        target_error: The standard error to reach.
        relative_error: The same, as a share of the value.
        target_variance: The variance to reach.
        pilot: The samples of the first round.
        runs: Earlier runs, which are free.
        run_inputs: Their inputs.
        statistic: What to estimate, or a list of such. By default it is the mean.
        plan: A plan to run with its own weights.
        unbiased: Take the value from a last round alone.
        design: `"sobol"` for scrambled Sobol points, or `"random"`.
        surrogate: Whether to learn control variates from the inputs.
        importance: Whether to run the dearer models where the cheaper ones leave doubt.
        known_means: The means of cheap models that are known exactly.
        known_variances: Likewise for variances.
        objective: What to minimise if there are several targets.
        target_weights: A weight for each target's variance in the objective.
        min_evaluations: The fewest runs of each model.
        max_evaluations: The most runs of each model.
        incompatible: Pairs of models that cannot run on the same input.
        store: A folder that keeps every run as it is told.
        check_store: Whether to make sure that a store's runs are from this sampler, and from
            models of these names.
        precision: `"single"` plans in 32 bits.

    Raises:
        ValueError: For a bad argument, or a store that is in use or belongs to another study.

    Example:
        ```python
        powers = {"fine": 5, "coarse": 4}
        with gacv.Study(powers, problem.sampler, costs=[1, 0.01], budget=50.0, key=0) as study:
            while not study.done:
                for batch in study.ask():
                    study.tell(batch.model, batch.samples, batch.inputs ** powers[batch.model])
            print(study.result())
        ```
    """

    def __init__(
        self,
        models: Iterable[str] | int,
        sampler: Sampler,
        *,
        key: PRNGKeyArray | int,
        costs: Numbers | ByModel | None = None,
        budget: float | None = None,
        target_error: Numbers | None = None,
        relative_error: Numbers | None = None,
        target_variance: Numbers | None = None,
        pilot: int | None = None,
        runs: Any = None,
        run_inputs: Any = None,
        statistic: StatisticLike | None = None,
        plan: Plan | None = None,
        unbiased: bool = False,
        design: Literal["sobol", "random"] | None = None,
        surrogate: bool | None = None,
        importance: bool | None = None,
        known_means: ByModel | None = None,
        known_variances: ByModel | None = None,
        objective: Objective = "trace",
        target_weights: Numbers | None = None,
        min_evaluations: ByModel | Numbers | None = None,
        max_evaluations: ByModel | Numbers | None = None,
        incompatible: Iterable[tuple[int | str, int | str]] = (),
        store: str | os.PathLike[str] | None = None,
        check_store: bool = True,
        precision: Precision = "double",
    ) -> None:
        given, self._models = dict(locals()), ModelNames(models)
        with self._models.in_errors():
            setup = read_setup(self._models, given)
            if setup.costs is None:
                raise InputError("A Study runs no model, so it cannot time one. Give {costs}.")
            self._course = course = Course(setup, sampler, given)
            try:
                if not course.sources.repeatable:
                    raise ValueError(
                        "sampler gives other inputs each time for the same key, so the models "
                        f"would not run on the same ones. {DRAW_FROM_THE_KEY}"
                    )
                if check_store and isinstance(course.store, Store):
                    _check_names(course.store, self._models)
                course.start(Meter(setup.costs), repeat_failures=False)
                if course.untold(course.stage.rounds[-1]):
                    course.check_writable()
            except BaseException:
                course.close()
                raise

    @property
    def done(self) -> bool:
        """Whether the budget is spent or the target is reached, so that no run is wanted."""
        with self._models.in_errors():
            return not self._course.wanted()

    def ask(self) -> list[Batch]:
        """Every run that is wanted and not yet told, as a batch for each model and group.

        Asking again gives the same runs. The next round is decided once all of these are told.

        Returns:
            The batches. Each has its `model`, the numbers of its `samples`, and their `inputs`.

        Raises:
            ValueError: If so many of the pilot's runs failed that nothing can be planned.

        Example:
            ```python
            study = gacv.Study(3, problem.sampler, costs=costs, budget=50.0, key=0)
            assert [batch.model for batch in study.ask()][:3] == [0, 1, 2]
            ```
        """
        with self._models.in_errors():
            if batches := self._course.wanted():
                self._course.check_writable()
            return batches

    def tell(self, model: str | int, samples: Sequence[int] | Any, values: Any) -> None:
        """Give the values of some runs: any part of what was asked, in any order.

        NaN or infinity is a failed run. It is paid for and left out, and a value may later replace
        it. Telling a value again is harmless. With a store, the runs are on disk when this returns.

        Args:
            model: The model's name or number.
            samples: The samples' numbers, from `Batch.samples`, or one number.
            values: A value for each sample: (samples,) or (samples, *outputs), or a dict or a
                DataFrame of named outputs. A single NaN says that all of them failed.

        Raises:
            ValueError: For an unknown model, a run that was not asked for, a wrong shape, or
                another value for a run that succeeded. Nothing of that call is then kept.

        Example:
            ```python
            study = gacv.Study(3, problem.sampler, costs=costs, budget=50.0, key=0)
            batch = study.ask()[0]
            study.tell(batch.model, batch.samples[:2], problem.models[0](batch.inputs[:2]))
            ```
        """
        self._tell([(model, samples, values)])

    def result(self) -> Estimate:
        """The estimate from the runs that have been told. The study need not be `done`.

        Returns:
            What `estimate` returns. There is a warning if any run failed.

        Raises:
            ValueError: If there are too few runs, or with `plan` or `unbiased` unless it is done.

        Example:
            ```python
            options = {"costs": costs, "target_error": 0.1, "runs": pilot}
            print(gacv.Study(3, problem.sampler, key=0, **options).result())
            ```
        """
        with self._models.in_errors():
            return result_of(self._course)

    def close(self) -> None:
        """Release the store, so that another study can open it. `with` does this too.

        Example:
            ```python
            gacv.Study(3, problem.sampler, costs=costs, budget=50.0, key=0).close()
            ```
        """
        self._course.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        rounds = self._course.stage.rounds
        untold = sum(map(len, self._course.untold(rounds[-1])))
        models = ", ".join(self._models.shown)
        return f"Study(models {models}; round {len(rounds)}, with {untold:,} runs not yet told)"

    def _expect_outputs(self, outputs: int) -> None:
        """Refuse a number of outputs that the store or the arguments contradict, before any run."""
        course = self._course
        if course.ledger.outputs not in (0, outputs):
            raise ValueError(
                f"outputs is {outputs}, but the stored runs have {course.ledger.outputs}. Set it "
                "back, or give a new store."
            )
        if not course.ledger.outputs:
            course.setup.for_outputs(default_shape(outputs))

    def _tell(
        self, entries: Iterable[tuple[Any, Any, Any]], sheets: bool = False
    ) -> list[Finished]:
        """Keep all of these calls of `tell` or none. Returns the runs that were news.

        In `sheets` a value may have been rounded, and NaN for a run that was not asked for is no
        error, but an empty cell.
        """
        course = self._course
        before = course.shape, course.setup, course.outputs.state
        try:
            with self._models.in_errors():
                batches = [batch for entry in entries for batch in self._news(*entry, sheets)]
        except BaseException:
            course.shape, course.setup, course.outputs.state = before
            raise
        if batches:
            course.check_writable()
        for batch in batches:
            course.keep(batch, sync=True)
        return batches

    def _news(self, model: Any, samples: Any, values: Any, sheets: bool) -> Iterator[Finished]:
        course, number = self._course, self._read_model(model)
        single = not np.ndim(samples)
        values, names = read_named(values, "values", np.size(samples), single=single)
        samples = [samples] if names and single else samples
        numbers, table = _read_runs(number, samples, values, sheets)
        table = course.outputs.arranged(table, names, number, "values")
        asked, found = {}, np.zeros(len(numbers), bool)
        for stage in course.store.manifest.stages:
            for source, stops in extents(stage.rounds[-1] if stage.rounds else {}).items():
                asked[source] = max(asked.get(source, 0), stops.get(number, 0))
        batches = []
        for source, indices, places in course.numbering.addresses(numbers):
            if (wanted := indices < asked.get(source, 0)).any():
                found[places[wanted]] = True
                batches.append(Finished(source, number, indices, table[places]).of(wanted))
        found |= sheets & np.isnan(table).all(axis=tuple(range(1, table.ndim)))
        if not found.all():
            raise InputError(
                "{model} was not asked to run on sample {sample}. {remedy}",
                remedy='Fill in only the cells that said "run".'
                if sheets
                else "Give the samples of its own batches.",
                model=Model(number),
                sample=numbers[np.argmin(found)],
            )
        for batch in batches:
            course.check_shape(batch, "as told")
            batch = self._unknown(batch, sheets)
            for page, rows in pieces(batch.samples, course.sources.page_size):
                yield batch.of(rows)._replace(inputs=course.digests(batch.source, page))

    def _unknown(self, batch: Finished, sheets: bool) -> Finished:
        """The runs that the study does not have yet. It raises for those that contradict it."""
        ledger, failed = self._course.ledger, batch.failed
        new = ~ledger.told(*batch[:3])
        if new.all() or not ledger.outputs:
            return batch.of(new | ~failed)
        old = ledger.as_kept(*batch[:3])
        given = np.full(old.shape, np.nan) if failed.all() else batch.values.reshape(old.shape)
        succeeded = ~np.isnan(old[:, 0])
        # A failure that is told again after its value came is an old message, and no contradiction.
        both = succeeded & ~failed
        numbers = self._course.numbering.numbers(batch.source, batch.samples)
        _check_same(batch.model, numbers[both], old[both], given[both], sheets)
        return batch.of(new | (~succeeded & ~failed))

    def _read_model(self, model: Any) -> int:
        number = self._models.number("model", model)
        if isinstance(number, bool) or not isinstance(number, Integral):
            number = -1
        if not 0 <= int(number) < self._models.count:
            raise ValueError(
                f"model is {model!r:.60}, but the models are {', '.join(self._models.shown)}. Give "
                "the batch's model."
            )
        return int(number)


def _check_names(store: Store, models: ModelNames) -> None:
    """`estimate` can repeat a run to see that a model was only renamed. Here the name is all."""
    assert store.path is not None
    if models.names and store.extents():
        stored = Manifest.loads((store.path / MANIFEST).read_bytes()).names or []
        if gone := [name for name in stored if name not in models.names]:
            raise InputError(
                "{store} {path!r} holds runs of {name!r}, which is not among {models}. Keep that "
                "model, and add any new one beside it. If it was only renamed, set "
                "{check_store=False} once.",
                path=str(store.path),
                name=gone[0],
            )


def _read_runs(
    model: int, samples: Any, values: Any, sheets: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The samples in increasing order and without repeats, and their values (samples, *outputs)."""
    numbers, table = np.asarray(samples), np.asarray(read_numbers("values", values, float))
    if numbers.dtype.kind == "f" and np.all(np.abs(numbers) < 2**53) and not np.any(numbers % 1):
        numbers = numbers.astype(int)
    if numbers.dtype.kind not in "iu" or numbers.ndim > 1:
        raise ValueError(
            f"samples must be whole numbers from a batch's samples, but they are {samples!r:.60}."
        )
    if not numbers.ndim:
        numbers, table = numbers[None], table[None]
    if not table.ndim and np.isnan(table):
        table = np.full(numbers.shape, np.nan)
    if table.shape[:1] != numbers.shape or 0 in table.shape[1:]:
        raise ValueError(
            f"values has shape {table.shape} for {len(numbers)} sample(s). Give ({len(numbers)},) "
            f"or ({len(numbers)}, outputs), in the order of the samples."
        )
    table = table.reshape(len(table), *(table.shape[1:] or (1,)))
    failed = np.asarray(~np.isfinite(table).all(axis=tuple(range(1, table.ndim))))
    table[failed] = np.nan
    order = np.lexsort((failed, numbers))
    numbers, table, failed = numbers[order].astype(np.int64), table[order], failed[order]
    repeated = np.flatnonzero(np.diff(numbers) == 0) + 1
    again = repeated[~failed[repeated]]
    _check_same(model, numbers[again], table[again - 1], table[again], sheets)
    return np.delete(numbers, repeated), np.delete(table, repeated, axis=0)


def _check_same(
    model: int, samples: np.ndarray, old: np.ndarray, new: np.ndarray, rounded: bool
) -> None:
    """Refuse a second value for a run, unless it is the first again."""
    for row, *output in np.argwhere(~np.isclose(new, old, rtol=_SAME_VALUE, atol=0)):
        one, other = float(old[row, *output]), float(new[row, *output])
        if not (rounded and (_is_rounded(one, other) or _is_rounded(other, one))):
            raise InputError(
                "Sample {sample} of {model} has the value {one!r} already, and is now told "
                "{other!r}. A run has one value, so check the model and the samples' order. "
                "Nothing of this call was kept.",
                sample=samples[row],
                model=Model(model),
                one=one,
                other=other,
            )


def _is_rounded(exact: float, shown: float) -> bool:
    return any(float(f"{exact:.{digits}g}") == shown for digits in range(_FEWEST_DIGITS, 15))
