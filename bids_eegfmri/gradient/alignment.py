"""Locating repeats of the artifact to a small fraction of a sample."""

import numpy as np
from scipy import fft

from bids_eegfmri.gradient.trace import Trace, mean_repeat, taper

_MATCH = 0.6  # correlation with the template from which an epoch counts as a repeat
_WEAK_MATCH = 0.2
_N_SAMPLED = 24
_REACH_S = 0.008
_LONGEST_LAPSE_S = 20.0


class Matcher:
    """Finds where a template (channels, samples) fits the trace. Positions are in samples."""

    def __init__(self, trace: Trace, template: np.ndarray):
        self.trace = trace
        self.length = template.shape[1]
        self.reach = max(round(_REACH_S * trace.sfreq), 2)
        self.size = fft.next_fast_len(self.length + 2 * self.reach + 2, real=True)
        self.tapered = template * taper(self.length, round(0.004 * trace.sfreq))
        self.energy = float(np.vdot(self.tapered, template)) + 1e-20
        self.plain = fft.rfft(self.tapered, self.size)
        self.omega = (2 * np.pi * fft.rfftfreq(self.size)).astype(np.float32)
        # Near the Nyquist frequency a shift is not defined.
        self.weight = np.clip((np.pi - self.omega) / np.float32(0.2 * np.pi), 0, 1)
        self._prepare()

    def _prepare(self) -> None:
        """The matched filter, and a detector of shifts that is blind to head movement.

        A movement remixes the three coils' waveforms, which would otherwise pass for a shift.
        """
        self.spectrum = self.plain.conj() * self.weight
        values, axes = np.linalg.eigh((self.plain @ self.spectrum.T).real.astype(float))
        kept = np.flatnonzero(values > 1e-4 * values[-1])[-3:]
        coils = (axes[:, kept] / np.sqrt(values[kept])).T @ self.plain
        slope = 1j * self.omega * self.plain
        blind = slope - ((slope * self.weight) @ coils.conj().T).real @ coils
        full, left = (((x.conj() * slope).real * self.weight).sum(axis=1) for x in (slope, blind))
        if left.sum() < 0.3 * full.sum():
            blind, left = slope, full
        self.detector = (blind.conj() * self.weight).astype(np.complex64)
        self.curvature = np.maximum(left, 1e-20)

    def check(self, guess: float) -> tuple[float, float, float]:
        """As ``locate``, but quick and rough where the template fits well at the guess."""
        block = self.trace.read(round(guess) - 1, round(guess) + self.length + 1)
        left, middle, right = (
            float(np.einsum("ct,ct->", block[:, lag : lag + self.length], self.tapered))
            for lag in range(3)
        )
        energy = float(np.einsum("ct,ct->", block, block))
        correlation = middle / np.sqrt(self.energy * energy + 1e-20)
        if correlation < 0.9 or middle <= max(left, right):
            return self.locate(guess)
        shift = (right - left) / 2 / (2 * middle - left - right)
        return round(guess) + shift, correlation, energy / self.energy

    def locate(self, guess: float) -> tuple[float, float, float]:
        """The best position near the guess, the correlation there, and the relative energy."""
        return self._peak(*self._read(guess))

    def _peak(
        self, origin: int, block: np.ndarray, spectrum: np.ndarray
    ) -> tuple[float, float, float]:
        curve = (
            fft.irfft((spectrum * self.spectrum).sum(axis=0), 2 * self.size)[: 4 * self.reach + 1]
            * 2
        )
        left, middle, right = curve[:-2], curve[1:-1], curve[2:]
        slope = (right - left) / 2
        shift = np.clip(slope / np.maximum(2 * middle - left - right, 1e-20), -0.5, 0.5)
        height = middle + slope * shift / 2
        best = int(np.argmax(height))
        own = block[:, (best + 1) // 2 :][:, : self.length]
        energy = float(np.einsum("ct,ct->", own, own))
        correlation = float(height[best]) / np.sqrt(self.energy * energy + 1e-20)
        return origin + (best + 1 + float(shift[best])) / 2, correlation, energy / self.energy

    def polish(self, guess: float) -> tuple[np.ndarray, np.ndarray] | None:
        """Each channel's own exact position near the guess and its weight, or None for no match."""
        origin, block, spectrum = self._read(guess)
        position, correlation, _ = self._peak(origin, block, spectrum)
        if correlation < _MATCH:
            return None
        lead = ((spectrum * self.detector) @ self._turn(position - origin)).real / self.curvature
        return position - np.clip(lead, -0.5, 0.5), self.curvature

    def favour_steady(self, positions: np.ndarray) -> bool:
        """Turns down the frequencies that differ between repeats, as aliased ones do.

        Returns whether that changed much.
        """
        mean, square = np.zeros_like(self.spectrum), np.zeros(self.spectrum.shape)
        for position in positions:
            origin, _, spectrum = self._read(position)
            cross = spectrum * self.spectrum
            mean += cross * self._turn(position - origin) / len(positions)
            square += np.abs(cross) ** 2 / len(positions)
        coherence = (np.abs(mean) ** 2).sum(axis=0) / (square.sum(axis=0) + 1e-30)
        before = np.linalg.norm(self.spectrum)
        self.weight *= (coherence**6).astype(np.float32)
        self._prepare()
        kept = float(np.linalg.norm(self.spectrum) / before)
        self.energy *= kept**4
        return kept < 0.9

    def _turn(self, samples: float) -> np.ndarray:
        angle = self.omega * np.float32(samples)
        return np.cos(angle) + 1j * np.sin(angle)

    def _read(self, guess: float) -> tuple[int, np.ndarray, np.ndarray]:
        origin = round(guess) - self.reach
        block = self.trace.read(origin, origin + self.size)
        return origin, block, fft.rfft(block)


def follow(trace: Trace, seed: int, period: float, low: int, high: int) -> np.ndarray:
    """The chain of repeats that passes through ``seed``, within samples ``low:high``."""
    length = int(period)
    matcher = Matcher(trace, trace.read(seed, seed + length))
    chain = [float(seed)]
    for step in (period, -period):
        position = float(seed)
        lapse: list[float] = []
        while low - 0.3 * period <= position + step <= high - 0.7 * period:
            found, correlation, energy = matcher.check(position + step)
            if correlation > _MATCH and energy > 0.1:
                chain += [*lapse, found]
                position, lapse = found, []
                continue
            # Movement and dropouts hide the artifact for a while; plain EEG means it has ended.
            middle = position + step + length / 2
            ended = energy < 0.1 and not trace.is_flat(middle - length / 4, middle + length / 4)
            if ended or len(lapse) * period > _LONGEST_LAPSE_S * trace.sfreq:
                break
            position += step
            lapse.append(position)
            if correlation > _WEAK_MATCH and 0.5 < energy < 2:  # much of it is aliased
                chain += lapse
                lapse = []
    return np.sort(chain)


def volume_template(trace: Trace, positions: np.ndarray, length: int) -> np.ndarray:
    """The mean of repeats from all over the scan, without the first and last where possible."""
    return mean_repeat(trace.read, _spread_out(positions), length)


def refine(trace: Trace, positions: np.ndarray, period: float, whole: np.ndarray) -> np.ndarray:
    """Exact positions. Those not ``whole``, or that match poorly, follow their neighbours."""
    for _ in range(3):
        chosen = positions[whole]
        matcher = Matcher(trace, volume_template(trace, chosen, int(period)))
        unsteady = len(chosen) > 5 and matcher.favour_steady(_spread_out(chosen))
        index, estimates, weights = [], [], []
        for number in np.flatnonzero(whole):
            if found := matcher.polish(positions[number]):
                index.append(number)
                estimates.append(found[0])
                weights.append(found[1])
        if len(index) < 2:
            break
        positions = _steady(np.array(index), np.array(estimates), np.array(weights), len(positions))
        if not unsteady:
            break
    return positions


def _spread_out(positions: np.ndarray) -> np.ndarray:
    """Some repeats from all over the scan, at uneven steps, so that no rhythm hides in them."""
    inner = positions[1:-1] if len(positions) > 3 else positions
    if len(inner) <= _N_SAMPLED:
        return inner
    return inner[np.sort(np.random.default_rng(0).choice(len(inner), _N_SAMPLED, replace=False))]


def _steady(index: np.ndarray, estimates: np.ndarray, weights: np.ndarray, n: int) -> np.ndarray:
    """A steady clock, plus those departures from it on which the channels agree.

    Head movement and aliasing bias each channel's estimate in its own way; jitter and drift of
    the clocks move all channels alike.
    """
    weights = weights / weights.sum(axis=1, keepdims=True)
    found = (estimates * weights).sum(axis=1)
    line = np.polynomial.Polynomial.fit(index, found, 1)
    departure = found - line(index)
    phase = 2 * np.pi * line(index)
    advance = line(1) - line(0)
    if len(index) >= 30 and abs(advance - round(advance)) * len(index) > 2:
        # Aliasing biases the estimate by a function of where the samples fall.
        waves = np.column_stack([f(k * phase) for k in (1, 2, 3) for f in (np.cos, np.sin)])
        design = np.column_stack([np.ones(len(index)), index - index.mean(), waves])
        fit = np.linalg.lstsq(design, departure, rcond=1e-6)[0]
        if (departure - design @ fit).var() < 0.3 * departure.var():
            line = np.polynomial.Polynomial.fit(index, found - waves @ fit[2:], 1)
            departure = departure - design @ fit
    scatter = estimates - found[:, None]
    scatter -= np.median(scatter, axis=0)
    doubt = 2 * float(np.mean((weights * scatter**2).sum(axis=1)))
    departure *= np.maximum(1 - doubt / np.maximum(departure**2, departure.var() + 1e-20), 0)
    every = np.arange(n)
    return line(every) + np.interp(every, index, departure)
