"""Operators that give the counts their true statistics, for one state or for a batch of them."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from operator import or_
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from ..base.checks import require_host_memory
from .base import annotated
from .data import Data
from .model import Caveats
from .povm import POVM, Projectors
from .union import for_sweep, operators_of

_MAX_PHOTONS = 14
_SIGNIFICANT = 5.0  # standard errors
_RARELY_DETECTED = 1e-2  # successes per trial, below which loss is the only likely cause
_LOSS_UNSEEN = (
    "No loss was assumed, but these projectors complete no basis, so the counts cannot show that "
    "every trial was detected, and no confidence level is guaranteed. If trials were lost, give "
    "their column the role `time` (--column). Or measure one whole basis."
)

ProductKets = Complex[np.ndarray, "m d"]
Numbers = Float[np.ndarray, " rows"]


class Amounts(NamedTuple):
    """What each row of a table says was counted."""

    counts: Numbers
    exposures: Numbers | None  # relative; time × efficiency
    background: Numbers | None  # expected counts
    trials: Numbers | None
    weighted: bool  # False if the numbers of counts are unknown
    notes: list[str]


def product_kets(local: Complex[np.ndarray, "m n 2"]) -> ProductKets:
    """Normalise each photon's ket, and join them with the first as the first Kronecker factor."""
    rows, photons, _ = local.shape
    if photons > _MAX_PHOTONS:
        raise ValueError(f"There are {photons} photons. The limit is {_MAX_PHOTONS}.")
    require_host_memory(64 * rows * 2**photons, "These projectors", "Use fewer photons")
    kets = np.ones((rows, 1), complex)
    for factor in (local / np.linalg.norm(local, axis=2, keepdims=True)).swapaxes(0, 1):
        kets = (kets[:, :, None] * factor[:, None, :]).reshape(rows, -1)
    return kets


def with_background(data: Data, background: Float[np.ndarray, " m"] | None) -> Data:
    """A signal S is spread as tr(ρΠ_j)/tr(ρG), so a background b_j adds b_j·G/S to Π_j.

    S comes from the total of these same counts. Claims pay for its error.
    """
    if background is None:
        return data
    operators, settings = operators_of(data.measurement), data.measurement.settings
    signals = np.bincount(settings, data.counts - background)
    if np.any((signals <= 0) & (np.bincount(settings, background) > 0)):
        raise ValueError(
            "The accidentals outnumber the counts. Give raw counts, and check the units of the "
            "background or the window."
        )
    totals = np.zeros((len(signals), *operators.shape[1:]), complex)
    np.add.at(totals, settings, operators)
    shares = background / np.where(signals > 0, signals, 1.0)[settings]
    operators = operators + shares[:, None, None] * totals[settings]
    if len(signals) > 1:  # every setting keeps its sum
        operators /= (1 + np.bincount(settings, shares))[settings, None, None]
    note = f"{background.sum():.4g} accidentals are in the operators, and are not subtracted"
    fractions = 1 - 1 / (1 + np.bincount(settings, shares))[settings]
    measurement = annotated(POVM(operators, settings), Caveats(np.array([background, fractions])))
    assumption = "the expected accidentals are exact"
    return replace(data, measurement=measurement).noting(note, assumptions=(assumption,))


def _without_weight(data: Data) -> Data:
    """Numbers that no function takes for counts, so that none claims a confidence level."""
    shares = data.counts / max(np.bincount(data.measurement.settings, data.counts).max(), 1e-300)
    keep = data.counts.max() <= 1 and (data.counts % 1).any()
    return replace(data, counts=data.counts if keep else shares / (1 if (shares % 1).any() else 2))


def projector_data(
    kets: ProductKets, amounts: Amounts, notes: Sequence[str], runs: np.ndarray | None = None
) -> Data:
    """Each row has its own projector. Rows of one run were counted at the same time."""
    counts, exposures, background, trials, _, _ = amounts
    dims, notes = (2,) * (kets.shape[1].bit_length() - 1), [*notes, *amounts.notes]
    if runs is not None and trials is None and _are_bases(kets, exposures, runs):
        notes.append("the ports of each setting share its counts")
        return as_counted(Data(Projectors(kets, runs), counts, dims, notes), amounts)
    if trials is not None and exposures is None:
        qubits = kets.shape[1].bit_count() == 1
        if qubits and (bases := _whole_bases(kets, counts, trials)) is not None:
            notes.append("the projectors of each basis share its shots")
            return with_background(Data(Projectors(kets, bases), counts, dims, notes), background)
        lossless = background is None and _every_trial_counts(kets, counts, trials)
        if lossless is not False:
            data = _yes_or_no(kets, counts, trials, dims, notes)
            if lossless:
                return data.noting(assumptions=("no trial was lost",))
            return data.noting("no loss is assumed", doubts=(_LOSS_UNSEEN,))
    if trials is not None:
        ratios = np.ones(1) if exposures is None else exposures / trials
        both_vary = exposures is not None and np.ptp(trials) and np.ptp(exposures)
        if both_vary and not np.allclose(ratios / ratios[0], 1):
            raise ValueError(
                "Both the trials and the exposures vary. Give one column that is proportional to "
                "the counts that a row would have at full transmission, as `time`."
            )
        exposures = trials if exposures is None or np.ptp(trials) else exposures
        notes.append("not every trial gave a count, so the trials are exposures")
    if exposures is not None:
        kets = kets * np.sqrt(exposures / exposures.max())[:, None]
        notes.append("each operator is scaled by its exposure")
    notes.append("one group of outcomes, from a source of unknown intensity")
    return as_counted(Data(Projectors(kets), counts, dims, notes), amounts)


def _are_bases(kets: ProductKets, exposures: np.ndarray | None, runs: np.ndarray) -> bool:
    """Whether the operators of each run add up to a multiple of 1."""
    scaled = kets if exposures is None else kets * np.sqrt(exposures)[:, None]
    totals = (scaled[runs == run].T @ scaled[runs == run].conj() for run in range(runs.max() + 1))
    return all(np.allclose(total / total.real.max(), np.eye(len(total))) for total in totals)


def _whole_bases(kets: ProductKets, counts: np.ndarray, trials: np.ndarray) -> np.ndarray | None:
    """Each row's basis, if the rows form bases whose counts add up to their number of trials."""
    dim, bases = kets.shape[1], np.full(len(kets), -1)
    if len(kets) % dim:
        return None
    for basis in range(len(kets) // dim):
        free = np.flatnonzero(bases < 0)
        free = free[trials[free] == trials[free[0]]]
        # Product kets of one basis have the same squared Pauli means, qubit by qubit.
        members = [free[0]]
        for row in free[1:]:
            orthogonal = np.abs(kets[members] @ kets[row].conj()).max() < 1e-9
            if orthogonal and _same_axes(kets[[free[0], row]]):
                members.append(row)
        if len(members) != dim or abs(counts[members].sum() - trials[free[0]]) > dim / 2:
            return None
        bases[members] = basis
    return bases


def _same_axes(pair: ProductKets) -> bool:
    """Whether two product kets agree or are orthogonal on every qubit."""
    for qubit in range(pair.shape[1].bit_length() - 1):
        split = pair.reshape(2, 2**qubit, 2, -1)
        first, second = np.einsum("kaib,kajb->kij", split, split.conj())
        if 1e-9 < np.vdot(first, second).real < 1 - 1e-9:
            return False
    return True


def _every_trial_counts(kets: ProductKets, counts: np.ndarray, trials: np.ndarray) -> bool | None:
    """Whether the successes show that no trial was lost. None if they cannot tell."""
    rates = counts / trials
    if rates.max() > 1:
        return False
    overlaps = np.abs(kets @ kets.conj().T) ** 2
    weights = np.linalg.lstsq(overlaps, np.ones(len(kets)), rcond=1e-9)[0]  # Σ w_j Π_j ≈ 1
    if abs(weights.sum() - kets.shape[1]) > 1e-6:
        return None if rates.max() > _RARELY_DETECTED else False
    error = np.sqrt(weights**2 @ ((rates * (1 - rates) + 1 / trials) / trials))
    return bool(abs(weights @ rates - 1) <= _SIGNIFICANT * error)


def _yes_or_no(
    kets: ProductKets, counts: Numbers, trials: Numbers, dims: tuple[int, ...], notes: list[str]
) -> Data:
    yes = operators_of(Projectors(kets))
    operators = np.stack([yes, np.eye(kets.shape[1]) - yes], axis=1).reshape(-1, *yes.shape[1:])
    measurement = POVM(operators, np.arange(len(operators)) // 2)
    note = "each projector is a setting of its own, with the outcomes yes and no"
    return Data(measurement, np.c_[counts, trials - counts].ravel(), dims, (*notes, note))


def as_batch(members: list[Data], by: str, labels: list[str]) -> Data:
    """Members with other operators get settings of their own, where the rest have no counts."""
    first = members[0]
    if first.is_register:
        raise ValueError(f"A register is read as one record. Split the file by {by!r}.")
    if len({member.measurement.dim for member in members}) > 1:
        raise ValueError(f"The values of {by!r} have different numbers of qubits. Split the file.")
    measurement, columns = for_sweep([member.measurement for member in members])
    counts = np.zeros((len(members), measurement.outcomes))
    for row, member, own in zip(counts, members, columns):
        row[own] = member.counts
    note = f"a batch of {len(members)}, one for each value of {by!r}"
    others = [own for member in members for own in member.notes if not re.match(r"\d", own)]
    notes = (*dict.fromkeys([*first.notes, *others]), note)  # without each member's own numbers
    caveats = reduce(or_, (member.caveats for member in members))
    whole = replace(first, measurement=measurement, counts=counts, notes=notes, caveats=caveats)
    return replace(whole, by=by, labels=tuple(labels), members=tuple(members))


def as_counted(
    data: Data, amounts: Amounts, places: Int[np.ndarray, " rows"] | None = None
) -> Data:
    """The data with the rows' background and weight. Row i counted the outcome `places[i]`."""
    background = amounts.background
    if background is not None and places is not None:
        background = np.bincount(places, background, data.measurement.outcomes)
    data = with_background(data, background)
    return data if amounts.weighted else _without_weight(data)
