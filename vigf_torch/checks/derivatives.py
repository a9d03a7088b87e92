"""Finds the derivatives that an emulator could not use, or took for mostly noise."""

from collections.abc import Iterator

import numpy as np

from vigf_torch.models.derivatives import FAR_OFF, LEAST_SIZE
from vigf_torch.outputs.output import Output
from vigf_torch.outputs.transformed import Transformed
from vigf_torch.support.words import counted, percent, some

ADVICE = "Check their sign, their units, and that they come in the order of the inputs."


def doubts_of(output: Output) -> Iterator[tuple[tuple[int, ...], str]]:
    """For each, the ids of any runs that it concerns, and a message."""
    name, data = output.name, output.data
    if name not in data.derivatives:
        return
    if np.isnan(data.derivatives[name]).all():
        source = output.modeller.options.gradients[name]
        yield (), f"No run has derivatives of {name} in {source}, so only its values are used."
    names = np.array(data.space.names)
    for level in output.scales.lead.levels:
        number = int(level.runs.level[0])
        subject = f"The derivatives of {name}" + (f" at level {number}" if data.levels > 1 else "")
        given = output.modeller.usable(data.by_level[number]).differentiated(name)
        if unused := names[given & ~level.runs.differentiated(name)].tolist():
            message = f"{subject} with respect to {some(unused)} contradict its values, and are not used."
            yield (), f"{message} {ADVICE}"
        if wrong := level.wrong_gradients:
            message = (
                f"{subject} contradict the other results in {counted(len(wrong), 'run')}: "
                f"{some(list(map(str, wrong)))}. Those runs count by their values alone. Check whether their "
                "derivatives were computed, and have converged."
            )
            yield wrong, message
        misses = _misses(level)
        if noisy := names[misses > FAR_OFF].tolist():
            message = (
                f"{subject} with respect to {some(noisy)} count for little: they miss the slopes that the "
                f"other results support by up to {percent(min(1, misses.max()))}. Either {name} varies on a "
                f"finer scale than the runs can show, or some are wrong. {ADVICE}"
            )
            yield (), message


def _misses(level: Transformed) -> np.ndarray:
    """For each input, the part of its derivatives that is put down to noise. Tiny ones do not count."""
    dim, derivatives = level.runs.space.dim, level.mixture.training.derivatives
    if not derivatives:
        return np.zeros(dim)
    inputs, errors = derivatives.inputs.cpu().numpy(), level.mixture.derivative_errors().cpu().numpy()
    counts = np.bincount(inputs, minlength=dim).clip(min=1)
    sizes, misses = (
        np.sqrt(np.bincount(inputs, each**2, dim) / counts)
        for each in (derivatives.values.cpu().numpy(), errors)
    )
    return misses / sizes.clip(min=LEAST_SIZE * sizes.max() or 1)
