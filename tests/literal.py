"""The estimators as the manual states them, in NumPy, with every matrix and every pair spelt out.

It shares no code with the package, and takes its derivatives by finite differences.
"""

from functools import cache
from itertools import combinations

import numpy as np
from formulaic import model_matrix
from scipy.special import ndtr

INVERSE = {
    "logit": lambda eta: 1 / (1 + np.exp(-eta)),
    "probit": ndtr,
    "cloglog": lambda eta: 1 - np.exp(-np.exp(eta)),
    "log": np.exp,
    "identity": lambda eta: eta,
    "inverse": lambda eta: 1 / eta,
}
VARIANCE = {
    "binomial": lambda mu: mu * (1 - mu),
    "gaussian": np.ones_like,
    "poisson": lambda mu: mu,
    "gamma": np.square,
}
CANONICAL = {"binomial": "logit", "gaussian": "identity", "poisson": "log", "gamma": "inverse"}


class Model:
    """One model's designs, as they are and with everyone in each arm."""

    def __init__(self, data, mean, icc, family, link=None, working="independence", offset=None):
        self.family, self.link, self.working = family, link or CANONICAL[family], working
        self.offset = np.zeros(len(data)) if offset is None else data[offset].to_numpy()
        scale = "~ 0" if family == "binomial" else "~ 1" if icc == "~ 0" else icc
        specs = [model_matrix(f, data).model_spec for f in (mean, scale, icc)]
        frames = {None: data} | {a: data.assign(arm=a) for a in data.arm.unique()}
        self.designs = {
            arm: [np.asarray(spec.get_model_matrix(frame), float) for spec in specs]
            for arm, frame in frames.items()
        }
        self.sizes = [design.shape[1] for design in self.designs[None]]
        self.cache = {}

    def get_moments(self, theta, rows, arm=None):
        """Cached, since a finite difference moves one model's parameters at a time."""
        rows = np.arange(len(self.offset))[rows]
        if (key := (theta.tobytes(), rows.tobytes(), arm)) not in self.cache:
            self.cache[key] = self._evaluate(theta, rows, arm)
        return self.cache[key]

    def _evaluate(self, theta, rows, arm):
        x, s, z = (design[rows] for design in self.designs[arm])
        p, q = self.sizes[:2]
        beta, gamma, alpha = theta[:p], theta[p : p + q], theta[p + q :]
        eta, inverse = x @ beta + self.offset[rows], INVERSE[self.link]
        mu, phi = inverse(eta), np.exp(s[0] @ gamma)
        d = x * (inverse(eta + 1e-30j).imag * 1e30)[:, None]
        sigma = np.sqrt(phi * VARIANCE[self.family](mu))
        return mu, sigma, np.tanh(z[0] @ alpha), phi, d, s[0], z[0]

    def equations(self, theta, held, rows, r1, r2, r3, arm=None):
        """The weights D'V⁻¹ and z(1 − ρ²) are taken at `held`."""
        _, sigma, rho, _, d, s, z = self.get_moments(held, rows, arm)
        n = len(rows)
        c = max(rho, -0.5 / (n - 1)) if self.working == "exchangeable" and n > 1 else 0.0
        v = np.outer(sigma, sigma) * np.where(np.eye(n), 1, c)
        phi = self.get_moments(theta, rows, arm)[3]
        parts = d.T @ np.linalg.solve(v, r1), s * phi * r2.sum(), z * (1 - rho**2) * r3.sum()
        return np.concatenate(parts)


@cache
def list_pairs(n):
    return np.array(list(combinations(range(n), 2)), int).reshape(-1, 2).T


def evaluate_complete_cases(model, theta, held, rows, y):
    rows = rows[~np.isnan(y[rows])]
    if not len(rows):
        return np.zeros(len(theta))
    mu, sigma, rho, *_ = model.get_moments(theta, rows)
    e, (j, k) = (y[rows] - mu) / sigma, list_pairs(len(rows))
    return model.equations(theta, held, rows, y[rows] - mu, e**2 - 1, e[j] * e[k] - rho)


class Trial:
    """The stack, in the order: missingness, outcome, probabilities of assignment, target."""

    def __init__(self, data, target, missingness=None, outcome=None, probabilities=None):
        self.target, self.missingness, self.outcome = target, missingness, outcome
        self.y, self.arm, self.probabilities = (
            data.y.to_numpy(float),
            data.arm.to_numpy(),
            probabilities,
        )
        self.is_observed, self.arms = ~np.isnan(self.y), np.unique(self.arm)
        self.clusters = list(data.groupby("cluster").indices.values())
        self.cache = {}
        fractions = len(self.arms) - 1 if outcome and probabilities is None else 0
        self.sizes = [sum(m.sizes) if m else 0 for m in (missingness, outcome)] + [fractions]

    def compute_arm_fractions(self):
        assigned = np.array([self.arm[rows[0]] for rows in self.clusters])
        return (assigned[:, None] == self.arms[1:]).mean(0)[: self.sizes[2]]

    def scores(self, stack, held=None):
        """Each cluster's equations. `held` fixes the target's weights, for the expected bread."""
        return np.array([self._evaluate_cluster(stack, held, rows) for rows in self.clusters])

    def _evaluate_nuisance(self, model, theta, rows, y):
        if (key := (id(model), theta.tobytes(), rows[0])) not in self.cache:
            self.cache[key] = evaluate_complete_cases(model, theta, theta, rows, y)
        return self.cache[key]

    def _evaluate_cluster(self, stack, held, rows):
        of_r, of_y, fractions, theta = np.split(stack, np.cumsum(self.sizes))
        held = theta if held is None else held[-len(theta) :]
        if not self.missingness and not self.outcome:
            return evaluate_complete_cases(self.target, theta, held, rows, self.y)
        out, (j, k), r = [], list_pairs(len(rows)), self.is_observed[rows].astype(float)
        w, w2 = r, r[j] * r[k]
        if self.missingness:
            out.append(
                self._evaluate_nuisance(
                    self.missingness, of_r, rows, self.is_observed.astype(float)
                )
            )
            pi, sd, rho, *_ = self.missingness.get_moments(of_r, rows)
            w, w2 = r / pi, w2 / np.where(w2, pi[j] * pi[k] + rho * sd[j] * sd[k], 1)

        def get_model_moments(arm):
            mu, _, rho, *_ = self.target.get_moments(theta, rows, arm)
            return mu, 1, rho

        def predict_moments(arm):
            mu, sigma, *_ = self.target.get_moments(theta, rows, arm)
            m, t, rho, *_ = self.outcome.get_moments(of_y, rows, arm)
            d = m - mu
            products = (d[j] * d[k] + rho * t[j] * t[k]) / (sigma[j] * sigma[k])
            return m, (t**2 + d**2) / sigma**2, products

        mu, sigma, *_ = self.target.get_moments(theta, rows)
        y = np.nan_to_num(self.y[rows])
        e = (y - mu) / sigma
        moments = zip(
            (y, e**2, e[j] * e[k]),
            (predict_moments if self.outcome else get_model_moments)(None),
            strict=True,
        )
        residuals = [v * (a - b) for v, (a, b) in zip((w, w, w2), moments, strict=True)]
        total = self.target.equations(theta, held, rows, *residuals)
        if self.outcome:
            out.append(self._evaluate_nuisance(self.outcome, of_y, rows, self.y))
            out.append((self.arm[rows[0]] == self.arms[1:])[: len(fractions)] - fractions)
            probabilities = self.probabilities or [1 - fractions.sum(), *fractions]
            for arm, probability in zip(self.arms, probabilities, strict=True):
                residuals = [
                    a - b for a, b in zip(predict_moments(arm), get_model_moments(arm), strict=True)
                ]
                total += probability * self.target.equations(theta, held, rows, *residuals, arm)
        return np.concatenate([*out, total])


def compute_sandwich(scores, stack, step=1e-5):
    """The Newton step to the root of `scores`, and each covariance."""
    u = scores(stack)
    shifts = step * np.eye(len(stack))
    breads = np.stack([(scores(stack - h) - scores(stack + h)) / (2 * step) for h in shifts], -1)
    bread = breads.sum(0)
    p = np.linalg.solve(bread, u.T).T
    q = np.linalg.solve(bread - breads, u[..., None])[..., 0]
    leverage = np.einsum("ijk,kj->ij", breads, np.linalg.inv(bread))
    f = np.linalg.solve(bread, (u / np.sqrt(1 - np.minimum(0.75, leverage))).T).T
    return p.sum(0), {
        "robust": p.T @ p,
        "kc": (p.T @ q + q.T @ p) / 2,
        "md": q.T @ q,
        "fg": f.T @ f,
    }
