"""The sampler and the models of `run_plan`, which JAX must be able to trace."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import partial_eval
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._sampling.streams import Sampler
from .._tables.outputs import OutputNames
from .adapters import NamedModels, PerSample
from .pytrees import Outputs


class TracedModels:
    """Tracing them on one sample shows their shapes, and most mistakes, before anything runs."""

    def __init__(
        self, named: NamedModels, used: list[int], sampler: Sampler, key: PRNGKeyArray
    ) -> None:
        self._named, self._sampler = named, sampler
        # A batch of two tells an axis of samples from an axis that broadcasting would mend.
        program, inputs = _tracing(
            "sampler", jax.make_jaxpr(lambda key: sampler(key, 2), return_shape=True), key
        )
        _check_inputs(inputs, 2)
        if not any(partial_eval.dce_jaxpr(program.jaxpr, [True] * len(program.out_avals))[1]):
            raise ValueError(
                "sampler does not use its key, so the samples would repeat. run_plan needs one "
                "that draws with jax.random from the key that it is passed."
            )
        #: The models that return lists of rows, which are no pytrees.
        self._listing: set[int] = set()
        shapes = {model: self._shapes(model, inputs) for model in used}
        for model, shape in shapes.items():
            if shape != shapes[0]:
                raise ValueError(
                    f"{self._label(model)} has {shape.described()}, but {self._label(0)} has "
                    f"{shapes[0].described()}. Every model must return the same outputs, for a "
                    "field on one common grid."
                )
        self.outputs = shapes[0]
        #: The shape of one run's outputs. Those of a pytree are side by side.
        self.shape = self.outputs.shape
        #: The numbers in one input.
        self.input_size = sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(inputs))

    def put_in_order(self, planned: tuple[str, ...]) -> None:
        """Give named outputs in the plan's order, and not in that to which JAX sorts a dict."""
        own = self.outputs.names
        if own is not None and own != planned:
            places = OutputNames(own, headings=True).places(planned, self._label(0), "the plan")
            self.outputs = self.outputs._replace(order=tuple(places.tolist()))

    def run(
        self, models: tuple[int, ...], key: PRNGKeyArray, size: int
    ) -> dict[int, Float[Array, "samples outputs"]]:
        """The values of these models on `size` new samples."""
        inputs = self._sampler(key, size)
        _check_inputs(inputs, size)
        return {model: self._values(model, inputs, size) for model in models}

    def run_at(
        self, model: int, key: PRNGKeyArray, addresses: Int[Array, " samples"]
    ) -> Float[Array, "samples outputs"]:
        """Its values on samples that depend only on the key and on their own addresses."""

        def draw(address: Array) -> Any:
            inputs = self._sampler(jax.random.fold_in(key, address), 1)
            _check_inputs(inputs, 1)
            return jax.tree.map(lambda leaf: leaf[0], inputs)

        return self._values(model, jax.vmap(draw)(addresses), len(addresses))

    def _values(self, model: int, inputs: Any, size: int) -> Float[Array, "samples outputs"]:
        leaves = jax.tree.leaves(self._call(model, inputs))
        for leaf, shape in zip(leaves, self.outputs.leaves, strict=True):
            if size > 1 or leaf.size != math.prod(shape):
                self._check_values(model, leaf, size)
        table = jnp.concatenate([leaf.astype(float).reshape(size, -1) for leaf in leaves], axis=1)
        return table if self.outputs.order is None else table[:, np.array(self.outputs.order)]

    def _label(self, model: int) -> str:
        return f"models[{self._named.shown[model]}]"

    def _call(self, model: int, inputs: Any) -> Any:
        function = self._named.functions[model]
        function = jax.vmap(function.function) if isinstance(function, PerSample) else function
        given = function(inputs)
        return jnp.asarray(given) if model in self._listing else jax.tree.map(jnp.asarray, given)

    def _shapes(self, model: int, inputs: Any) -> Outputs:
        def trace(size: int) -> Any:
            sized = jax.tree.map(lambda x: x.update(shape=(size, *x.shape[1:])), inputs)
            return _tracing(
                self._label(model), jax.eval_shape, lambda x: self._call(model, x), sized
            )

        given = trace(2)
        if isinstance(given, list | tuple) and len(given) == 2 and len(trace(3)) == 3:
            self._listing.add(model)
            given = trace(2)
        leaves, structure = jax.tree.flatten(given)
        if not leaves:
            raise ValueError(f"{self._label(model)} gave {given!r}. It must return its values.")
        for leaf in leaves:
            self._check_values(model, leaf, 2)
        if leaves[0] is given:
            return Outputs(structure, (() if leaves[0].size == 2 else leaves[0].shape[1:],))
        return Outputs(structure, tuple(leaf.shape[1:] for leaf in leaves))

    def _check_values(self, model: int, given: Any, size: int) -> None:
        if given.shape[:1] != (size,) or not given.size or jnp.iscomplexobj(given):
            raise ValueError(
                f"{self._label(model)} gave {given.dtype} values of shape {given.shape} for {size} "
                f"input(s). It must return real numbers, ({size},) or ({size}, *outputs). If it "
                "takes one input at a time, wrap it as per_sample(model)."
            )


def _check_inputs(inputs: Any, size: int) -> None:
    shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(inputs)]
    if not shapes or any(shape[:1] != (size,) for shape in shapes):
        raise ValueError(
            f"sampler(key, {size}) gave the shapes {shapes}. It must return an array with a row "
            f"for each sample, such as ({size}, inputs), or a pytree of such arrays."
        )


def _tracing(label: str, trace: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return trace(*arguments)
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        raise ValueError(
            f"JAX cannot trace {label} ({cause:.200}). run_plan needs functions that are written "
            "with jax.numpy and jax.random. For any others, use estimate(plan=plan)."
        ) from error
