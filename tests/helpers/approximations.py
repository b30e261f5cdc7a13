"""The objective functions straight from their definitions, by SciPy and numdifftools alone."""

import numdifftools as nd
import numpy as np
from scipy.optimize import minimize

_STEPS = nd.MaxStepGenerator(base_step=0.02, num_steps=5, use_exact_steps=False)


def _jacobian(function, eta):
    flat = nd.Jacobian(lambda at: np.ravel(function(at)), step=_STEPS)(eta)
    return flat.reshape(*np.shape(function(eta)), len(eta))


def _mode(l, omega):
    def total(eta):
        return l(eta) + eta @ np.linalg.solve(omega, eta)

    eta = minimize(total, np.zeros(len(omega)), method="BFGS", jac="3-point").x
    eta = eta - np.linalg.solve(nd.Hessian(total, step=_STEPS)(eta), _jacobian(total, eta))
    return eta, total(eta)


def laplace(l, omega):
    """One subject's objective, given its −2 log p(y | η)."""
    eta, value = _mode(l, omega)
    return value + np.linalg.slogdet(np.identity(len(eta)) + 0.5 * omega @ nd.Hessian(l, step=_STEPS)(eta))[1]


def normal(method, y, mean, covariance, omega):
    """One subject's objective, given the mean and covariance of its observations as functions of η."""
    zero = np.zeros(len(omega))

    def deviance(residual, variance):
        return np.linalg.slogdet(variance)[1] + residual @ np.linalg.solve(variance, residual)

    if method == "fo":
        G = _jacobian(mean, zero)
        return deviance(y - mean(zero), G @ omega @ G.T + covariance(zero))
    variance = covariance if method.endswith("i") else lambda eta: covariance(zero)

    def l(eta):
        return deviance(y - mean(eta), variance(eta))

    if method.startswith("laplace"):
        return laplace(l, omega)
    eta, value = _mode(l, omega)
    G, weight = _jacobian(mean, eta), np.linalg.inv(variance(eta))
    W = np.einsum("ab,bci->aci", weight, _jacobian(variance, eta))
    H = G.T @ weight @ G + 0.5 * np.einsum("abi,baj->ij", W, W)
    return value + np.linalg.slogdet(np.identity(len(eta)) + omega @ H)[1]
