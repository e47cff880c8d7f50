"""Finds the ways in which beats differ, each tested against windows at surrogate times."""

import numpy as np
from scipy import fft, linalg, ndimage

_MARGIN = 1.2
_BLOCK_BEATS = 12


def cosine_features(epochs: np.ndarray, sfreq: float, top_hz: float = 22.0) -> np.ndarray:
    """(beats, coefficients, channels) of the part of each window below ``top_hz``."""
    length = epochs.shape[1]
    basis = fft.dct(np.eye(length, dtype=np.float32), axis=0, norm="ortho")
    return basis[: round(2 * top_hz * length / sfreq)] @ epochs


def _leading(features: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The largest variances, and their directions as columns."""
    wide = features.shape[1] > len(features)
    gram = features @ features.T if wide else features.T @ features
    values, vectors = linalg.eigh(gram, subset_by_index=(max(len(gram) - count, 0), len(gram) - 1))
    if wide:
        vectors = features.T @ vectors / np.sqrt(np.maximum(values, 1e-12))
    return values[::-1] / len(features), vectors[:, ::-1]


def _without(features: np.ndarray, columns: np.ndarray) -> np.ndarray:
    basis = linalg.orth(columns).astype(np.float32)
    return features - basis @ (basis.T @ features)


def beat_to_beat(
    spaces: list[list[np.ndarray]], known: np.ndarray, limit: int
) -> tuple[np.ndarray, np.ndarray]:
    """Standard scores (beats, found) of new components, and the share of each that is EEG.

    Each space lists the features of the beats, then those of surrogate windows. Small spaces come
    first, because chance reaches less far in them.
    """
    scores, doubts = np.zeros((len(known), 0)), np.zeros(0)
    for real, *surrogates in spaces:
        room = limit - scores.shape[1]
        if room <= 0:
            break
        columns = np.hstack([known, scores])
        real = _without(real, columns)
        chance = max(_leading(_without(each, columns), 1)[0][0] for each in surrogates)
        values, vectors = _leading(real, room)
        found = values > (_MARGIN + 2 / np.sqrt(len(real))) * chance
        values, vectors = values[found], vectors[:, found]
        noise = np.mean([np.mean((each @ vectors) ** 2, axis=0) for each in surrogates], axis=0)
        scores = np.hstack([scores, real @ vectors / np.sqrt(values)])
        doubts = np.r_[doubts, np.minimum(noise / values, 0.9)]
    return scores, doubts


def slow_changes(features: np.ndarray, limit: int, rng: np.random.Generator) -> np.ndarray:
    """Standard scores (beats, found) of changes that last: drift, and steps of head position.

    Means of neighbouring beats are tested against means of shuffled ones. A running median then
    takes the EEG out of each beat's score and keeps the steps sharp.
    """
    n_blocks = len(features) // _BLOCK_BEATS
    if n_blocks < 4:
        return np.zeros((len(features), 0))
    features = features - features.mean(axis=0)

    def block_means(rows: np.ndarray) -> np.ndarray:
        return rows[: n_blocks * _BLOCK_BEATS].reshape(n_blocks, _BLOCK_BEATS, -1).mean(axis=1)

    chance = max(_leading(block_means(rng.permutation(features)), 1)[0][0] for _ in range(3))
    values, vectors = _leading(block_means(features), limit)
    scores = features @ vectors[:, values > 1.3 * chance]
    if not scores.size:
        return scores
    scores = ndimage.median_filter(scores, size=(2 * _BLOCK_BEATS + 1, 1), mode="reflect")
    return linalg.orth(scores - scores.mean(axis=0)) * np.sqrt(len(scores))
