"""What one patient's samples say of their etas: the mode, and draws from the whole distribution."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc, logsumexp

from nlmestep.base.arrays import Floats, Ints
from nlmestep.base.errors import Diagnostic
from nlmestep.compiler.program import Program
from nlmestep.models.from_spec import model_of
from nlmestep.models.mixed.conditional_likelihood import ConditionalLikelihood
from nlmestep.models.mixed.engine import Engine, Tasks
from nlmestep.models.mixed.model import PopulationModel
from nlmestep.models.mixed.subject_pass import APPROXIMATIONS
from nlmestep.steps.results import Fit

# The etas are proposed from three normal distributions alike: the one around the mode, that one widened, and
# the population's. The last two reach a skewed tail or a second mode.
_WIDER = 2.0
_PROPOSALS = 6  # from each, for every draw that is wanted
_LEAST_PROPOSALS, _MOST_PROPOSALS = 2000, 30_000
_FEW_EFFECTIVE = 200
_SURPRISING = 0.001  # the chance that a subject of the population has etas so far from 0


@dataclass(frozen=True, eq=False)
class Patient:
    mode: Floats  # the etas that vary
    population: int  # the most probable, from 1
    etas: Floats  # draws × etas
    populations: Ints  # of each draw
    diagnostics: tuple[Diagnostic, ...]


def patient_of(fit: Fit, program: Program, samples: int, seed: int) -> Patient:
    """`program` has the patient's records. The mode is found as those of the fit's own subjects were."""
    method = fit.model.method if fit.model.method in ("fo", "foce", "focei", "laplace") else "laplacei"
    step, x = replace(fit.step, method=method, maxeval=0, chain=None, etas=None), fit.point.x
    model = model_of(Program(replace(program.spec, simulation=None, steps=(step,)), program.data), 1)
    assert isinstance(model, PopulationModel)
    if failure := (point := model.evaluate(x)).failure:
        raise failure
    individual, varying = model.posthoc(point), list(program.etas)
    engine = Engine(model.compiled, APPROXIMATIONS[method], 1)
    outer, generator = engine.outer(x), np.random.default_rng(seed)
    # In units of the population's spread, where its own distribution is the standard normal.
    mode, inverse = individual.etas[0, varying], outer.root_inverse
    centre, spread = inverse @ mode, inverse @ individual.covariances[0][np.ix_(varying, varying)] @ inverse.T
    sizes, axes = np.linalg.eigh(np.nan_to_num(spread))
    roots = [scale * axes * np.sqrt(np.clip(sizes, 1e-12, None)) for scale in (1.0, _WIDER)]
    parts = [(centre, roots[0]), (centre, roots[1]), (0 * centre, np.identity(len(centre)))]
    count = int(np.clip(_PROPOSALS * samples, _LEAST_PROPOSALS, _MOST_PROPOSALS))
    z = np.vstack([mean + generator.standard_normal((count, len(mean))) @ root.T for mean, root in parts])
    proposed = logsumexp([_log_density(z, mean, root) for mean, root in parts], axis=0)
    etas, tasks = z @ outer.root.T, Tasks.of(np.array([0]), program.subpopulations)
    l = ConditionalLikelihood(engine, outer, gradients=False)(tasks, np.tile(etas, (len(tasks), 1, 1))).l
    logs = (_log_density(z, *parts[-1]) - proposed - l / 2).ravel()
    weights = np.exp(logs - logsumexp(logs))
    populations, chosen = np.divmod(generator.choice(len(weights), samples, p=weights), len(z))
    doubts = []
    if (effective := 1 / (weights @ weights)) < _FEW_EFFECTIVE:
        message = (
            f"The intervals rest on only {effective:.0f} effective draws of the etas. Ask for more samples."
        )
        doubts.append(Diagnostic("forecast-few-draws", message))
    if chdtrc(len(centre), centre @ centre) < _SURPRISING:
        message = (
            f"Fewer than 1 in {1 / _SURPRISING:.0f} subjects of the population have etas as far from 0 as "
            "this patient. Check the doses, the times and the units, and whether the model suits the patient."
        )
        doubts.append(Diagnostic("unusual-patient", message))
    likeliest = 1 if individual.subpopulations is None else int(individual.subpopulations[0])
    return Patient(mode, likeliest, etas[chosen], populations + 1, tuple(doubts))


def _log_density(z: Floats, mean: Floats, root: Floats) -> Floats:
    """Of a normal distribution, without its constant."""
    return -0.5 * (np.linalg.solve(root, (z - mean).T) ** 2).sum(axis=0) - np.linalg.slogdet(root)[1]
