"""Measuring R at a site: what is held, what has no effect, and a second try if the first is too rough."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from nlmestep.base.arrays import Floats, Ints
from nlmestep.covariance.active_set import Face
from nlmestep.covariance.boundary import Boundaries, find_boundaries
from nlmestep.covariance.finite_differences import SHORTEST, difference
from nlmestep.covariance.identifiability import Fault, Spectrum, examine
from nlmestep.covariance.optimum import Site
from nlmestep.covariance.r_accuracy import Measurement

ENOUGH_DIGITS = 2.0

_WIDTH = 1e-3  # of a step, in standard errors
_RETRY_WIDTHS = (1e-2, 1e-1, 1e-4)  # longer steps drown noise, and shorter ones miss a kink


@dataclass
class Tally:
    """Reports the steps that are done. The total grows if R has to be measured again."""

    progress: Callable[[int, int], None] | None
    done: int = 0
    total: int = 0

    def expect(self, count: int) -> Callable[[], None]:
        self.total += count
        return self._tick

    def _tick(self) -> None:
        self.done += 1
        if self.progress:
            self.progress(self.done, self.total)


@dataclass(frozen=True, eq=False)
class Survey:
    site: Site
    boundaries: Boundaries
    failed: Ints  # the places in x along which the model has no gradient
    measured: Face  # without those on a boundary or failed
    r: Floats  # on that face
    face: Face  # also without the parameters that have no effect
    spectrum: Spectrum  # on that face
    tightened: bool = False

    @property
    def inert(self) -> Ints:
        return self.measured.moving[~np.isin(self.measured.moving, self.face.moving)]


def survey(site: Site, tally: Tally) -> Survey:
    boundaries = find_boundaries(site)
    face = boundaries.face.only(np.isfinite(boundaries.face.gradients(site.slope.gradient, site.x)))
    measurement = _measure(site, face, tally)
    worked = np.isfinite(np.diag(measurement.changes))
    face, measurement = face.only(worked), measurement.only(worked)
    failed = boundaries.face.moving[~np.isin(boundaries.face.moving, face.moving)]
    matters = np.array([not _is_inert(site, face, measurement.r, k) for k in range(len(face.moving))], bool)
    spectrum = examine(site, face.only(matters), measurement.only(matters))
    return Survey(site, boundaries, failed, face, measurement.r, face.only(matters), spectrum)


def sharpened(first: Survey, tally: Tally) -> Survey:
    """The best of further measurements, with a tighter solver and along R's own axes, if there is a need."""
    if _is_sharp(first.spectrum) or first.site.model.has_hessian:
        return first
    best, site, face = first, _tightened(first.site), first.face
    for width in _RETRY_WIDTHS:
        lost = _blurred(best.spectrum)  # and then so are its axes
        steps = _one_by_one(site, face, width) if lost else _along_axes(site, face, best.spectrum, width)
        measurement = difference(site, face, steps, width, tally.expect(len(steps)))
        if np.isfinite(measurement.changes).all():
            spectrum = examine(site, face, measurement)
            if _merit(spectrum) > _merit(best.spectrum):
                r, kept = first.r.copy(), np.isin(first.measured.moving, face.moving)
                r[np.ix_(kept, kept)] = measurement.r
                best = replace(first, site=site, r=r, spectrum=spectrum, tightened=site is not first.site)
        if _is_sharp(best.spectrum) or (
            best.spectrum.digits >= ENOUGH_DIGITS and not _blurred(best.spectrum)
        ):
            break
    return best


def _measure(site: Site, face: Face, tally: Tally) -> Measurement:
    if site.model.has_hessian and not face.singular:
        return Measurement.exact(face.form(site.model.hessian(site.slope.point)) / 2)
    return difference(site, face, _one_by_one(site, face, _WIDTH), _WIDTH, tally.expect(len(face.moving)))


def _is_inert(site: Site, face: Face, r: Floats, k: int) -> bool:
    """Whether the objective stays level where R says that it should have risen by 1.

    R and S are then both next to nothing, and the sandwich, being their ratio, would look plausible.
    """
    place = face.moving[k]
    spread = np.sqrt(site.unit / abs(r[k, k]))
    if max(spread, site.spreads[place]) < 3 * site.sizes[place]:
        return False
    rooms = {-1: site.x[place] - site.domain.lower[place], 1: site.domain.upper[place] - site.x[place]}
    if not math.isfinite(spread) or spread > 30 * sum(rooms.values()):
        return True
    for side in (side for side, room in rooms.items() if room > spread):
        for share in 10.0 ** -np.arange(12):
            rise = site.rise(face.lift(side * share * spread * site.axis(place)[face.moving]) - site.x)
            if math.isfinite(rise):
                if abs(rise) < 0.05 * share**2 + 1e-9:
                    return True
                break
    return False


def _blurred(spectrum: Spectrum) -> int:
    return spectrum.count(Fault.BLURRED)


def _is_sharp(spectrum: Spectrum) -> bool:
    return spectrum.digits >= ENOUGH_DIGITS and not spectrum.count(Fault.FLAT, Fault.BLURRED)


def _merit(spectrum: Spectrum) -> tuple[int, int, float]:
    return -_blurred(spectrum), -spectrum.count(Fault.FLAT), spectrum.digits


def _tightened(site: Site) -> Site:
    if (model := site.model.tightened()) is None:
        return site
    point = model.evaluate(site.x, site.slope)
    slope = model.differentiate(point) if math.isfinite(point.ofv) else None
    return Site(model, slope, site.units) if slope and np.isfinite(slope.gradient).all() else site


def _one_by_one(site: Site, face: Face, width: float) -> Floats:
    lengths = np.clip(width * site.spreads, SHORTEST * abs(site.x), 10 * width * site.sizes)
    return np.diag(lengths[face.moving])


def _along_axes(site: Site, face: Face, spectrum: Spectrum, width: float) -> Floats:
    """Steps in which R is near the identity, so that its errors are not magnified by inverting it."""
    scale = spectrum.scale[:, None]
    values, vectors = np.linalg.eigh(spectrum.measurement.r / scale / scale.T)
    axes = vectors / scale
    steps = axes * width * np.sqrt(site.unit / (abs(values) + spectrum.measurement.blur(axes)))
    longest = np.maximum(site.sizes[face.moving, None], math.sqrt(site.unit) / scale) * width
    return steps / np.maximum((abs(steps) / longest).max(axis=0), 1.0)
