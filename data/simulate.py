"""Makes the simulated data sets in this folder, without nlmestep: python data/simulate.py."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import odeint


def vary(rng, typical, variances):
    return np.array(typical) * np.exp(rng.normal(0, np.sqrt(variances)))


def oral(dose, ka, cl, v, t):
    return dose / v * ka / (ka - cl / v) * (np.exp(-cl / v * t) - np.exp(-ka * t))


def steady_oral(rng):
    """100 mg twice a day into two compartments, sampled over two days after the last dose."""
    times = np.array([0.25, 0.75, 1, 1.5, 2.5, 4, 6, 9, 12, 24, 48])
    for subject in range(1, 41):
        cl, v2, q, v3, ka, lag = vary(rng, [5, 30, 3, 50, 1.8, 0.5], [0.09, 0.06, 0, 0, 0.16, 0])
        matrix = np.array([[-ka, 0, 0], [ka, -(cl + q) / v2, q / v3], [0, q / v2, -q / v3]])
        rates, vectors = (part.real for part in np.linalg.eig(matrix))
        weights = vectors[1] * np.linalg.solve(vectors, [100, 0, 0]) / v2
        ages = times[:, None] - lag + 12 * np.arange(200)
        levels = ((np.exp(ages[..., None] * rates) @ weights) * (ages > 0)).sum(axis=1)
        yield {"ID": subject, "TIME": 0, "AMT": 100, "II": 12, "SS": 1, "DV": 0}
        for time, level in zip(times, levels, strict=True):
            yield {"ID": subject, "TIME": time, "DV": level * (1 + rng.normal(0, 0.1))}


def saturable(rng):
    """One-hour infusions of three sizes, with Michaelis-Menten elimination."""
    times = np.array([1, 2, 4, 6, 9, 12, 18, 24])

    def slope(amount, _, rate, vmax, km, v):
        return rate - vmax * amount / (km * v + amount)

    for subject in range(1, 37):
        dose, (vmax, km, v) = [100, 400, 1200][subject % 3], vary(rng, [40, 5, 40], [0.09, 0, 0.04])
        peak = odeint(slope, 0, [0, 1], (dose, vmax, km, v))[-1]
        levels = odeint(slope, peak, times, (0, vmax, km, v))[:, 0] / v
        yield {"ID": subject, "TIME": 0, "AMT": dose, "RATE": dose, "DV": 0}
        for time, level in zip(times, levels, strict=True):
            yield {"ID": subject, "TIME": time, "DV": level * (1 + rng.normal(0, 0.1))}


def turnover(rng):
    """An oral drug that inhibits the production of a biomarker, which is observed as CMT=3."""
    times = np.array([0, 1, 3, 6, 12, 24, 48, 72, 96])

    def slope(marker, t, dose, ka, cl, v, base, kout, ic50):
        return kout * (base * ic50 / (ic50 + oral(dose, ka, cl, v, t)) - marker)

    for subject in range(1, 31):
        dose = [50, 200][subject % 2]
        own = vary(rng, [1, 4, 40, 100, 0.08, 1], [0, 0.09, 0.04, 0.02, 0, 0.16])
        markers = odeint(slope, own[3], times, (dose, *own))[:, 0]
        yield {"ID": subject, "TIME": 0, "AMT": dose, "CMT": 1, "DV": 0}
        for time, marker in zip(times, markers, strict=True):
            if 0 < time <= 24:
                level = oral(dose, *own[:3], time)
                yield {"ID": subject, "TIME": time, "CMT": 2, "DV": level * (1 + rng.normal(0, 0.1))}
            yield {"ID": subject, "TIME": time, "CMT": 3, "DV": marker + rng.normal(0, 4)}


def censored(rng):
    """One oral dose. A level below the limit of 0.2 mg/L is flagged, and its value is lost."""
    times = np.array([0.5, 1, 2, 4, 8, 12, 16, 24])
    for subject in range(1, 51):
        levels = oral(100, *vary(rng, [1.2, 6, 35], [0, 0.09, 0.04]), times)
        yield {"ID": subject, "TIME": 0, "AMT": 100, "DV": 0}
        for time, level in zip(times, levels + rng.normal(0, np.hypot(0.1 * levels, 0.05)), strict=True):
            yield {"ID": subject, "TIME": time, "DV": level * (level >= 0.2), "BLQ": int(level < 0.2)}


def survival(rng):
    """Weibull times in months, with a hazard that falls with the dose, censored at 24 months."""
    for subject in range(1, 301):
        dose = [0, 50, 100][subject % 3]
        time = (rng.exponential() / np.exp(-0.008 * dose)) ** (1 / 1.5) / 0.06
        yield {"ID": subject, "TIME": 0, "DOSE": dose, "EVID": 2, "DV": 0}
        yield {"ID": subject, "TIME": min(time, 24), "DOSE": dose, "DV": int(time < 24)}


def ratings(rng):
    """A questionnaire: four ratings of worry from 1 to 5, and four yes/no questions on sleep."""
    for _ in range(600):
        age, shifts = rng.integers(20, 66), rng.integers(2)
        worry = -0.02 * (age - 42) + rng.normal()
        sleep = 0.5 * worry + 0.6 * shifts + rng.normal(0, 0.8)
        responses = np.outer([worry, sleep], [1, 0.8, 1.2, 0.7]) + rng.normal(size=(2, 4))
        rated = 1 + np.searchsorted([-1.2, -0.2, 0.7, 1.6], responses[0])
        answers = (responses[1] > [0.3, -0.2, 0.8, 0.5]).astype(int)
        items = {f"worry{k + 1}": rated[k] for k in range(4)} | {
            f"sleep{k + 1}": answers[k] for k in range(4)
        }
        yield {"age": age, "shifts": shifts, **items}


def simulate(study):
    return pd.DataFrame(study(np.random.default_rng(2024))).fillna(0)


STUDIES = (steady_oral, saturable, turnover, censored, survival, ratings)

if __name__ == "__main__":
    for study in STUDIES:
        path = Path(__file__).with_name(f"{study.__name__}.csv")
        simulate(study).to_csv(path, index=False, float_format="%.4g", lineterminator="\n")
