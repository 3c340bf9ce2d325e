"""Fitting a surrogate to the pilot by orthogonal matching pursuit, with a held-out quarter to say when to stop."""

from typing import NamedTuple

import numpy as np

from mcdist.methods.sensitivity.surrogate import Surrogate, polynomials
from mcdist.stats.codec import Array

_MAX_TERMS, _MAX_FACTORS = 96, 4
_MIN_SAMPLES_PER_TERM = 3
_MAX_DEGREE = 12
# Hermite polynomials are unbounded, so a high degree would put much of the surrogate's variance where no sample falls.
# For the same reason they must fit clearly better than Legendre's.
_MAX_HERMITE_DEGREE, _MIN_HERMITE_GAIN = 3, 4.0
_MAX_UNEXPLAINED = 0.5  # of an element's variance; a worse fit is not used
_EXACT = 1e-12  # an unexplained share that is not worth reducing
_MIN_IMPROVEMENT, _MAX_IDLE_ROUNDS = 0.98, 4

Term = tuple[tuple[int, int], ...]  # the row and the degree of each factor, by row


class _Pursuit(NamedTuple):
    """The terms in the order of their choice; and for each element, how many suit it and the share left unexplained."""

    terms: list[Term]
    sizes: np.ndarray
    errors: Array


def fit_surrogate(uniforms: Array, values: Array, is_normal: np.ndarray) -> tuple[Surrogate | None, Array]:
    """Fit a sparse polynomial to each row of `values`.

    Parameters
    ----------
    uniforms : ndarray
        The inputs, (rows, samples). The last quarter of the samples is held out while the terms are chosen.
    values : ndarray
        The outputs, (elements, samples), centred and of moderate size.
    is_normal : ndarray
        Which rows the model draws as normals. For those, Hermite polynomials are tried too.

    Returns
    -------
    surrogate : Surrogate or None
        None if no element is fitted well enough. Otherwise such an element has coefficients of 0.
    constants : ndarray
        The constant term of each element.
    """
    families = [np.zeros_like(is_normal)] + [is_normal] * bool(is_normal.any())
    tables = [polynomials(uniforms, is_hermite, _MAX_DEGREE) for is_hermite in families]
    pursuits = [_pursue(table, is_hermite, values) for table, is_hermite in zip(tables, families, strict=True)]
    chosen = (_MIN_HERMITE_GAIN * pursuits[-1].errors < pursuits[0].errors).astype(int)
    constants = values.mean(axis=1)
    weights: dict[tuple[tuple[int, int, bool], ...], Array] = {}
    for element, family in enumerate(chosen):
        terms, sizes, errors = pursuits[family]
        if errors[element] <= _MAX_UNEXPLAINED:
            terms = terms[: sizes[element]]
            constants[element], *slopes = np.linalg.lstsq(_design(tables[family], terms).T, values[element])[0]
            for term, slope in zip(terms[1:], slopes, strict=True):
                factors = tuple((row, degree, bool(families[family][row])) for row, degree in term)
                weights.setdefault(factors, np.zeros(len(values)))[element] = slope
    if not weights:
        return None, constants
    order = max(map(len, weights))
    padded = np.array([[*term, *[(term[0][0], 0, term[0][2])] * (order - len(term))] for term in weights], np.int64)
    rows, degrees, is_hermite = np.moveaxis(padded, -1, 0).copy()
    return Surrogate(rows, degrees, is_hermite == 1, np.column_stack(list(weights.values()))), constants


def _design(table: Array, terms: list[Term]) -> Array:
    """The value of each term on each sample."""
    design = np.ones((len(terms), table.shape[-1]))
    for line, term in zip(design, terms, strict=True):
        for row, degree in term:
            line *= table[degree, row]
    return design


def _pursue(table: Array, is_hermite: np.ndarray, values: Array) -> _Pursuit:
    """Add terms, a few a round, until no element's held-out error falls any more. The first term is the constant."""
    cut = 3 * values.shape[1] // 4
    terms: list[Term] = [()]
    sizes, errors, idle = np.ones(len(values), int), np.ones(len(values)), 0
    variances = values.var(axis=1)
    # An element that hardly varies among the held-out samples cannot show that a fit is good.
    is_open = values[:, cut:].var(axis=1) > variances / 100
    while True:
        design = _design(table, terms)
        residuals = values - np.linalg.lstsq(design[:, :cut].T, values[:, :cut].T)[0].T @ design
        held_out = np.square(residuals[:, cut:]).mean(axis=1)
        if len(terms) == 1:
            baseline = np.where(is_open, held_out, 1.0)
        improved = is_open & (held_out / baseline < _MIN_IMPROVEMENT * errors)
        sizes[improved], errors[improved] = len(terms), np.maximum(held_out / baseline, _EXACT)[improved]
        idle = 0 if improved.any() else idle + 1
        is_open &= errors > _EXACT
        room = min(_MAX_TERMS, cut // _MIN_SAMPLES_PER_TERM) - len(terms)
        if idle > _MAX_IDLE_ROUNDS or room <= 0 or not is_open.any():
            return _Pursuit(terms, sizes, errors)
        count = min(1 + len(terms) // 6, room)
        terms += _best_terms(table[..., :cut], is_hermite, terms, residuals[is_open, :cut], count)


def _best_terms(table: Array, is_hermite: np.ndarray, terms: list[Term], residuals: Array, count: int) -> list[Term]:
    """The `count` new terms that correlate most with the residual of any element.

    A candidate is one more factor times a parent: a chosen term, one of those less a factor, or a linear term. The last
    kind finds an interaction of inputs that have no main effect.
    """
    rows = table.shape[1]
    shorter = (term[:i] + term[i + 1 :] for term in terms for i in range(len(term)))
    parents = dict.fromkeys([*terms, *shorter, *(((row, 1),) for row in range(rows))])
    growing = [parent for parent in parents if len(parent) < _MAX_FACTORS]
    design, factors = _design(table, growing), table[1:].reshape(-1, table.shape[-1])
    norms = np.sqrt(np.square(design) @ np.square(factors).T)
    scores = np.zeros(norms.shape)
    for residual in residuals:
        np.maximum(scores, np.abs((design * residual) @ factors.T) / (np.linalg.norm(residual) or 1.0), out=scores)
    scores = (scores / norms).reshape(len(growing), _MAX_DEGREE, rows)
    scores[:, _MAX_HERMITE_DEGREE:, is_hermite] = 0.0
    for own, parent in zip(scores, growing, strict=True):
        own[:, [row for row, _ in parent]] = 0.0
    found: dict[Term, None] = {}
    for place in np.argsort(-scores, axis=None, kind="stable")[: np.count_nonzero(scores)]:
        index, degree, row = map(int, np.unravel_index(place, scores.shape))
        if (term := tuple(sorted([*growing[index], (row, degree + 1)]))) not in terms:
            found[term] = None
        if len(found) == count:
            break
    return list(found)
