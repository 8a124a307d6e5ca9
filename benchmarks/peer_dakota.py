"""Whole studies by Dakota's ML-BLUE with an online pilot, for `studies.py`, in the peers' Python.

It reads a JSON object from standard input, with `ensemble`, `options` and `seeds`, and writes a
line for each study, with its `value`, `error`, `cost`, and its interval's `low` and `high`.
"""

import gc
import json
import os
import re
import sys
import tempfile
from pathlib import Path

import dakota.environment
import numpy as np
from study_ensembles import Ensemble

#: The pilot has this many samples, or this share of the budget if that is less.
PILOT, PILOT_SHARE = 20, 0.6

STUDY = """
environment output_precision 16 top_method_pointer 'blue'
method id_method 'blue' model_pointer 'ensemble' output silent
  multilevel_blue
    solution_mode online_pilot relaxation factor_sequence .5 .75 1.
    pilot_samples {pilot} max_function_evaluations {budget} seed_sequence {seed} sample_type random
model id_model 'ensemble' surrogate ensemble
  truth_model_pointer 'model0' approximation_models {cheap}
variables active uncertain {variables}
responses response_functions 1 no_gradients no_hessians
"""
MODEL = """
model id_model 'model{index}' simulation interface_pointer 'run{index}' solution_level_cost {cost!r}
interface id_interface 'run{index}' python analysis_drivers 'run{index}' batch
  deactivate evaluation_cache restart_file active_set_vector
"""


def study(ensemble: Ensemble, budget: float, seed: int) -> dict[str, float]:
    count, costs = len(ensemble.costs), np.array(ensemble.costs)
    runs = np.zeros(count)

    def callback(index: int) -> object:
        def run(samples: list[dict]) -> list[dict]:
            runs[index] += len(samples)
            inputs = np.reshape([sample["cv"] for sample in samples], (-1, ensemble.inputs))
            return [{"fns": [value]} for value in ensemble.evaluate(index, inputs).tolist()]

        return run

    d = ensemble.inputs
    variables = f"normal_uncertain {d} means {'0 ' * d} std_deviations {'1 ' * d}"
    if ensemble.kind == "monomial":
        variables = "uniform_uncertain 1 lower_bounds 0 upper_bounds 1"
    text = STUDY.format(
        pilot=min(PILOT, int(PILOT_SHARE * budget * costs[0] / costs.sum())),
        budget=int(budget),
        seed=seed + 1,
        cheap=" ".join(f"'model{index}'" for index in range(count - 1, 0, -1)),
        variables=variables,
    )
    text += "".join(MODEL.format(index=i, cost=float(cost)) for i, cost in enumerate(costs))
    callbacks = {f"run{index}": callback(index) for index in range(count)}
    run = dakota.environment.study(callbacks=callbacks, input_string=text)
    run.execute()
    value = run.response_results().function_value(0)
    del run
    log = Path("log").read_text()
    variance = re.findall(r"Online ML BLUE\s+\(sample profile\):\s+(\S+)", log)[-1]
    low, high = map(float, re.findall(r"UpperCI_Mean\s+\S+\s+(\S+)\s+(\S+)", log)[-1])
    error = float(variance) ** 0.5
    return {"value": value, "error": error, "low": low, "high": high, "cost": runs @ costs}


def main() -> None:
    job = json.load(sys.stdin)
    ensemble = Ensemble(**job["ensemble"])
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        for seed in job["seeds"]:
            # Dakota ends the process when a study fails, and writes to its standard output.
            if child := os.fork():
                if os.waitpid(child, 0)[1]:
                    print("{}", flush=True)
                continue
            gc.disable()  # Each run is a dict, and searching them all for cycles is slow.
            answers = os.dup(1)
            log = os.open("log", os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
            os.dup2(log, 1)
            os.dup2(log, 2)
            try:
                answer = study(ensemble, job["options"]["budget"], seed)
                os.write(answers, f"{json.dumps(answer)}\n".encode())
                os._exit(0)
            finally:
                os._exit(1)


if __name__ == "__main__":
    main()
