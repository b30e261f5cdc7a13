"""$PRIOR NWPRI, with its values in records of their own or appended to the model's."""

from dataclasses import dataclass

import numpy as np

from nlmestep.base.errors import InputError, Location
from nlmestep.control.notes import Notes
from nlmestep.control.records import Record, Records
from nlmestep.control.scanner import GROUP, Scanner, Vocabulary
from nlmestep.control.spec import Matrix, Prior, Theta, VarianceBlock, WishartPrior
from nlmestep.control.thetas import read_thetas
from nlmestep.control.variances import as_matrix, read_variances

Blocks = tuple[VarianceBlock, ...]

PRIOR_RECORDS = ("THETAP", "THETAPV", "OMEGAP", "OMEGAPD", "SIGMAP", "SIGMAPD")
_OPTIONS = Vocabulary(
    supported="NWPRI NTHETA= NETA= NEPS= NTHP= NETP= NEPP= NPEXP= PLEV=",
    ignored="ITYP= NSAM= ISS= CNT= ICMAX= DISPLAY",  # these steer simulation from the prior
)


@dataclass(frozen=True)
class InitialEstimates:
    """The initial estimates of a problem."""

    thetas: tuple[Theta, ...]
    omega: Blocks
    sigma: Blocks


@dataclass(frozen=True)
class _Values:
    mean: tuple[Theta, ...]
    variance: Blocks
    omega: Blocks
    omega_degrees: tuple[Theta, ...]
    sigma: Blocks
    sigma_degrees: tuple[Theta, ...]


def read_prior(
    records: Records, written: InitialEstimates, notes: Notes
) -> tuple[InitialEstimates, Prior | None]:
    """The model's own estimates, and the prior."""
    record, own_records = records.joined("PRIOR"), records.named(*PRIOR_RECORDS)
    if record is None:
        if own_records:
            message = f"${own_records[0].name} has no effect without $PRIOR. Add $PRIOR NWPRI to use it."
            notes.warn("prior-unused", own_records[0].where, message)
        return written, None
    if is_transformed(record):
        return written, None
    counts, level = _read_options(record, notes)
    if own_records:
        _check_not_mixed(records, counts, record.where)
        model, values = written, _from_own_records(records, notes)
    else:
        model, values = _from_appended(written, counts, record.where)
    variance = _theta_variance(values, len(model.thetas), record.where)
    omega = _wishart("OMEGA", model.omega, values.omega, values.omega_degrees, record.where)
    sigma = _wishart("SIGMA", model.sigma, values.sigma, values.sigma_degrees, record.where)
    return model, Prior(tuple(theta.initial for theta in values.mean), variance, omega, sigma, level)


def is_transformed(record: Record) -> bool:
    return any("TNPRI" in line.text.upper() for line in record.lines)


def _read_options(record: Record, notes: Notes) -> tuple[dict[str, int], float]:
    """The counts, and PLEV. Its default of 0 truncates nothing."""
    scanner, counts, level = Scanner(record), {}, 1.0
    while scanner.more():
        if scanner.take(GROUP):  # see prior_conditions.py
            continue
        if (option := _OPTIONS.read_one(scanner, notes)) and option.name == "PLEV":
            level = option.number() or 1.0
        elif option and option.name != "NWPRI":
            counts[option.name] = option.integer()
            if option.name == "NPEXP" and option.integer() > 1:
                raise option.unsupported("Combine the prior experiments into one.")
    return counts, level


def _check_not_mixed(records: Records, counts: dict[str, int], where: Location) -> None:
    """Appended values beside records of their own would pass for the model's parameters."""
    for count, name in (("NTHP", "THETAP"), ("NETP", "OMEGAP"), ("NEPP", "SIGMAP")):
        if counts.get(count) and not records.named(name):
            remedy = f"Give those values in ${name}, as the other priors have theirs, or remove {count}."
            raise InputError(f"$PRIOR has {count}={counts[count]} but there is no ${name}", remedy, where)


def _from_own_records(records: Records, notes: Notes) -> _Values:
    def vector(name: str) -> tuple[Theta, ...]:
        return read_thetas(records.named(name), notes)[0]

    def matrix(name: str) -> Blocks:
        return read_variances(records.named(name), notes)[0]

    return _Values(
        vector("THETAP"),
        matrix("THETAPV"),
        matrix("OMEGAP"),
        vector("OMEGAPD"),
        matrix("SIGMAP"),
        vector("SIGMAPD"),
    )


def _from_appended(
    written: InitialEstimates, counts: dict[str, int], where: Location
) -> tuple[InitialEstimates, _Values]:
    if "NTHETA" not in counts:
        remedy = (
            "Give $THETAP and $THETAPV or $OMEGAP and $OMEGAPD, or count them with NTHETA, NETA, NTHP, NETP."
        )
        raise InputError("$PRIOR has no values", remedy, where)
    n_thetas, n_means = counts["NTHETA"], counts.get("NTHP", 0)
    omega, variance, omega_prior = _cut(
        written.omega, [counts.get("NETA", 0), n_means, counts.get("NETP", 0)], where
    )
    sigma: Blocks = written.sigma
    sigma_prior: Blocks = ()
    if n_sigma_priors := counts.get("NEPP"):
        sigma, sigma_prior = _cut(written.sigma, [counts.get("NEPS", 0), n_sigma_priors], where)
    extra = written.thetas[n_thetas:]
    mean, degrees = extra[:n_means], extra[n_means:]
    split = sum(not block.same for block in omega_prior)
    values = _Values(mean, variance, omega_prior, degrees[:split], sigma_prior, degrees[split:])
    return InitialEstimates(written.thetas[:n_thetas], omega, sigma), values


def _cut(blocks: Blocks, sizes: list[int], where: Location) -> list[Blocks]:
    """The blocks in consecutive groups with these numbers of rows."""
    ends = [0, *np.cumsum([block.size for block in blocks]).tolist()]
    cuts = [sum(sizes[:count]) for count in range(len(sizes) + 1)]
    if cuts[-1] != ends[-1] or not set(cuts) <= set(ends):
        cause = f"the counts of $PRIOR ({' + '.join(map(str, sizes))}) do not fit the {ends[-1]} rows given"
        raise InputError(cause, "$OMEGA holds NETA, NTHP and NETP rows; $SIGMA holds NEPS and NEPP.", where)
    return [blocks[ends.index(cuts[i]) : ends.index(cuts[i + 1])] for i in range(len(sizes))]


def _theta_variance(values: _Values, n_thetas: int, where: Location) -> Matrix:
    size = sum(block.size for block in values.variance)
    if not size == len(values.mean) <= n_thetas:
        cause = f"the prior has {len(values.mean)} means and {size} variances for {n_thetas} thetas"
        raise InputError(cause, "Give a mean and a variance for each of the first thetas.", where)
    variance, first = np.zeros((size, size)), 0
    for block in values.variance:
        if not np.any(block.values):
            raise InputError(
                "a prior variance is 0", "FIX the theta and give it a positive variance.", block.where
            )
        variance[first : first + block.size, first : first + block.size] = block.values
        first += block.size
    return as_matrix(variance)


def _wishart(
    name: str, model: Blocks, modes: Blocks, degrees: tuple[Theta, ...], where: Location
) -> tuple[WishartPrior, ...]:
    if [block.size for block in modes] != [block.size for block in model[: len(modes)]]:
        remedy = f"Give the prior the same blocks as the first ones of ${name}."
        raise InputError(f"the prior's blocks differ in size from those of {name}", remedy, where)
    firsts = np.cumsum([0, *(block.size for block in modes)]).tolist()
    own = [(first, mode) for first, mode in zip(firsts, modes, strict=False) if not mode.same]
    if len(degrees) != len(own):
        cause = f"the prior of {name} has {len(own)} blocks and {len(degrees)} degrees of freedom"
        raise InputError(cause, "Give one number for each block that is not SAME.", where)
    return tuple(
        WishartPrior(first, mode.values, df.initial) for (first, mode), df in zip(own, degrees, strict=True)
    )
