"""GEE2 with an ICC for each pair, with every matrix spelt out. It shares no code with the package.

A model's icc design is a function of a cluster's frame, which gives a list of n × n matrices.
"""

from itertools import chain

import numpy as np
import pandas as pd
from formulaic import model_matrix


def flag_same(frame, *names):
    return 1.0 * np.all(
        [frame[n].to_numpy()[:, None] == frame[n].to_numpy() for n in names], axis=0
    )


def compute_gaps(frame, name):
    return np.abs(frame[name].to_numpy(float)[:, None] - frame[name].to_numpy(float))


def build_ones(frame):
    return np.ones((len(frame), len(frame)))


class Model:
    """A binomial or a gaussian model, the latter with one scale."""

    def __init__(self, data, mean, icc, binary, log=False, exchangeable=True):
        self.spec, self.icc = model_matrix(mean, data).model_spec, icc
        self.binary, self.log, self.exchangeable, self.cache = binary, log, exchangeable, {}
        self.sizes = [len(self.spec.column_names), int(not binary), len(icc(data.head(2)))]

    def build_designs(self, frames):
        """For every frame that will be evaluated, with one call of formulaic, which is slow."""
        x = np.asarray(self.spec.get_model_matrix(pd.concat(frames, ignore_index=True)), float)
        blocks = np.split(x, np.cumsum([len(frame) for frame in frames])[:-1])
        self.designs = {
            id(frame): (block, np.array(self.icc(frame)))
            for frame, block in zip(frames, blocks, strict=True)
        }

    def evaluate(self, theta, frame):
        """Cached, since a finite difference moves one model's parameters at a time."""
        if (key := (theta.tobytes(), id(frame))) not in self.cache:
            self.cache[key] = self._compute_moments(theta, frame)
        return self.cache[key]

    def _compute_moments(self, theta, frame):
        """μ, σ, the correlations, D, and the correlations' slopes."""
        (x, z), off = self.designs[id(frame)], 1 - np.eye(len(frame))
        beta, gamma, alpha = np.split(theta, np.cumsum(self.sizes)[:2])
        mu = 1 / (1 + np.exp(-x @ beta)) if self.binary else x @ beta
        v = mu * (1 - mu) if self.binary else np.ones(len(mu))
        rho = (np.exp if self.log else np.tanh)(np.tensordot(alpha, z, 1))
        slopes = z * (rho if self.log else 1 - rho**2) * off
        return mu, np.sqrt(v * np.exp(gamma.sum())), rho * off + 1 - off, x * v[:, None], slopes

    def evaluate_equations(self, theta, held, frame, mean, covariance, w, w2, rows=slice(None)):
        """Compares a mean and a covariance with the model's own, under weights, in some rows."""
        mu, sigma, rho, _, _ = self.evaluate(theta, frame)
        _, held_sigma, c, d, slopes = self.evaluate(held, frame)
        v = np.outer(held_sigma, held_sigma) * (c if self.exchangeable else np.eye(len(c)))
        second = (np.outer(mean - mu, mean - mu) + covariance) / np.outer(sigma, sigma) - rho
        first = d[rows].T @ np.linalg.solve(v[rows][:, rows], (w * (mean - mu))[rows])
        scale = [] if self.binary else [sigma[0] ** 2 * w @ second.diagonal()]
        return np.concatenate([first, scale, (slopes * w2 * second).sum((1, 2)) / 2])

    def evaluate_complete_cases(self, theta, held, frame, y):
        is_observed = ~np.isnan(y)
        weights = 1.0 * is_observed, np.outer(is_observed, is_observed)
        return self.evaluate_equations(
            theta, held, frame, np.nan_to_num(y), 0, *weights, is_observed
        )


class Trial:
    """The stack, in the order: missingness, outcome, the sequences' shares, target."""

    def __init__(self, data, target, missingness=None, outcome=None):
        self.target, self.missingness, self.outcome = target, missingness, outcome
        self.frames = [frame for _, frame in data.groupby("cluster")]
        plans = data.groupby(["sequence", "period"]).treated.first().unstack()
        self.outcomes = [frame.y.to_numpy(float) for frame in self.frames]
        self.assigned = [frame.sequence.iloc[0] == plans.index[1:] for frame in self.frames]
        self.counterfactuals = [
            [frame.assign(treated=frame.period.map(plan)) for _, plan in plans.iterrows()]
            for frame in self.frames
        ]
        for model in filter(None, (target, missingness, outcome)):
            model.build_designs([*self.frames, *chain(*self.counterfactuals)])
        self.sizes = [sum(m.sizes) if m else 0 for m in (missingness, outcome)]
        self.sizes += [len(plans) - 1 if outcome else 0]

    def estimate_probabilities(self):
        return np.mean(self.assigned, axis=0)[: self.sizes[2]]

    def compute_scores(self, stack, held=None):
        """`held` fixes the target's weights, for the expected bread."""
        return np.array([self._evaluate_cluster(stack, held, k) for k in range(len(self.frames))])

    def _evaluate_cluster(self, stack, held, index):
        of_r, of_y, probabilities, theta = np.split(stack, np.cumsum(self.sizes))
        held, frame = theta if held is None else held[-len(theta) :], self.frames[index]
        y, out = self.outcomes[index], []
        if not self.missingness and not self.outcome:
            return self.target.evaluate_complete_cases(theta, held, frame, y)
        w = 1.0 * ~np.isnan(y)
        w2 = np.outer(w, w)
        if self.missingness:
            out.append(self.missingness.evaluate_complete_cases(of_r, of_r, frame, w))
            pi, sd, rho, *_ = self.missingness.evaluate(of_r, frame)
            w, w2 = w / pi, w2 / (np.outer(pi, pi) + rho * np.outer(sd, sd))
        total = self.target.evaluate_equations(theta, held, frame, np.nan_to_num(y), 0, w, w2)
        if self.outcome:

            def evaluate_predictions(frame, *weights):
                m, sd, rho, *_ = self.outcome.evaluate(of_y, frame)
                covariance = rho * np.outer(sd, sd)
                return self.target.evaluate_equations(theta, held, frame, m, covariance, *weights)

            out.append(self.outcome.evaluate_complete_cases(of_y, of_y, frame, y))
            out.append(self.assigned[index] - probabilities)
            total -= evaluate_predictions(frame, w, w2)
            for probability, moved in zip(
                [1 - probabilities.sum(), *probabilities], self.counterfactuals[index], strict=True
            ):
                total += probability * evaluate_predictions(moved, np.ones(len(y)), 1.0)
        return np.concatenate([*out, total])

    def compute_sandwich(self, stack, expected):
        """Newton's step from `stack`, and the covariance there."""
        held, scores = stack if expected else None, self.compute_scores(stack)
        steps = 1e-6 * np.eye(len(stack))
        ends = [
            [self.compute_scores(stack + sign * h, held).sum(0) for h in steps] for sign in (-1, 1)
        ]
        influence = np.linalg.solve(np.subtract(*ends).T / 2e-6, scores.T)
        return influence.sum(1), influence @ influence.T


def build_restricted_likelihood(data, x, icc):
    """The restricted log likelihood, as a function of the log scale and the icc coefficients."""
    clusters = [(x[rows], data.y.to_numpy()[rows], np.array(icc(data.iloc[rows])))
                for rows in data.groupby("cluster").indices.values()]  # fmt: skip

    def compute_likelihood(params):
        joined, determinant = 0, 0
        for design, y, z in clusters:
            v = np.exp(params[0]) * np.where(
                np.eye(len(y)), 1, np.tanh(np.tensordot(params[1:], z, 1))
            )
            both = np.column_stack([design, y])
            joined = joined + both.T @ np.linalg.solve(v, both)
            determinant += np.linalg.slogdet(v)[1]
        a, b = joined[:-1, :-1], joined[:-1, -1]
        return (
            -(determinant + np.linalg.slogdet(a)[1] + joined[-1, -1] - b @ np.linalg.solve(a, b))
            / 2
        )

    return compute_likelihood
