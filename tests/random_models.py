"""Small models that nobody wrote a case for, composed at random from a seed.

They mix priors, indices that depend on other variables, shared parents, thresholds, ties, and
offsets and scales from 1e-8 to 1e8. Every state of their continuous variables is possible.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

SCALES = [1e-8, 1e-4, 1.0, 1.0, 1.0, 1e4, 1e8]
OFFSETS = [0.0, 0.0, 0.0, 1e-8, -1e4, 1e6, 1e8]
# Past this many noise scales from zero, a double holds too few digits of an observation.
FARTHEST = 1e11


class Composer:
    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.n, self.k = int(rng.integers(4, 9)), int(rng.integers(2, 4))
        self.scale = self.choose(SCALES)
        self.offset = self.choose([x for x in OFFSETS if abs(x) <= FARTHEST * self.scale])
        self.apart = self.choose([2.0, 2.0, 1e4, 1e8])  # the clusters, in noise scales
        self.group = rng.integers(self.k, size=self.n)
        self.times = np.linspace(-2, 2, self.n)
        self.made, self.count = {}, 0

    def choose(self, options):
        return options[self.rng.integers(len(options))]

    def either(self, *makers):
        return self.choose(makers)()

    def name(self, stem):
        self.count += 1
        return f"{stem}{self.count}"

    def shared(self, key, make):
        if key not in self.made:
            self.made[key] = make()
        return self.made[key]

    # Hyperparameters, which the test moves far between draws.

    def positive(self, shape=()):
        return self.either(
            lambda: np.exp(self.rng.normal(size=shape)),
            lambda: pm.LogNormal(self.name("hyper"), 0, 2, shape=shape),
        )

    def threshold(self):
        return pm.Laplace(self.name("cut"), 0, 3)

    # The sampled variables, and indices that are made from them.

    def labels(self):
        def make():
            concentration = self.choose([0.3, 1.0, 1e3, 1e6]) * self.positive() * np.ones(self.k)
            weights = self.either(
                lambda: self.rng.dirichlet(np.full(self.k, 3)),
                lambda: pm.Dirichlet("w", concentration),
                lambda: pm.Dirichlet("w", concentration, shape=(self.k, self.k))[self.group],
            )
            return pm.Categorical("z", weights, shape=self.n)

        return self.shared("z", make)

    def bits(self, size=None):
        def make():
            rate = self.either(lambda: 0.4, lambda: pm.Beta(self.name("r"), self.positive(), 2))
            return pm.Bernoulli(self.name("bits"), rate, shape=size or self.n)

        return self.shared(("bits", size or self.n), make)

    def change(self):
        return self.shared("change", lambda: pm.DiscreteUniform("change", 0, self.n))

    def index(self):
        last = self.k - 1
        return self.either(
            self.labels,
            self.labels,
            self.labels,
            self.bits,
            lambda: self.labels()[::-1],
            lambda: self.labels() - last,
            lambda: self.group,
            lambda: (self.times >= self.threshold()) * last,
            lambda: (np.arange(self.n) >= self.change()).astype("int64"),
            lambda: pt.switch(self.times < self.threshold(), self.labels(), self.bits()),
        )

    def two_indices(self):
        """Often the same one, which is what a joint collapse needs."""
        first = self.index()
        return first, self.either(lambda: first, lambda: first, self.index)

    # Data and parents.

    def centres(self, *shape):
        return self.offset + self.scale * self.apart * self.rng.normal(size=(self.k, *shape))

    def noise(self, *shape):
        noise = self.rng.normal(size=(self.n, *shape))
        return self.scale * self.either(lambda: noise, lambda: noise.round())

    def prior_of(self, centres):
        """A mean and a spread, in noise scales: tight about the truth, or vague about zero."""
        vague = max(abs(centres).max() / self.scale, 1.0)
        return self.choose([(centres, 0.3), (centres, 1e-4), (0.0, vague), (centres, 1e8)])

    def sigma(self, index):
        return self.scale * self.either(
            self.positive,
            lambda: self.positive(self.n),
            lambda: pt.as_tensor(self.positive(self.k))[index],
            lambda: pt.switch(self.bits(), 3.0, 1.0),
        )

    # Likelihoods.

    def means(self):
        def make():
            mean, spread = self.prior_of(centres := self.centres())
            return centres, pm.Normal(
                "mu", mean, spread * self.scale * self.positive(), shape=self.k
            )

        (centres, mu), (index, other) = self.shared("mu", make), self.two_indices()
        x, truth = self.rng.normal(size=self.n).round(1), centres[self.group]
        mean, truth = self.either(
            lambda: (mu[index], truth),
            lambda: (mu[index], truth),
            lambda: (mu[index] * x, truth * x),
            lambda: (self.offset - mu[index] / 2, self.offset - truth / 2),
            lambda: (mu[index] + self.scale * self.threshold(), truth),
            lambda: (pt.switch(self.bits(), mu[index], centres[0]), truth),
        )
        sigma = pt.as_tensor(self.sigma(other))
        if self.rng.random() < 0.25:
            y = truth[:, None] + self.noise(3)
            pm.Normal(self.name("y"), mean[:, None], pt.shape_padright(sigma), observed=y)
        else:
            pm.Normal(self.name("y"), mean, sigma, observed=truth + self.noise())

    def means_and_variances(self):
        (index, other), centres = self.two_indices(), self.centres()
        shape, rate = self.choose([self.k, self.k, ()]), self.scale**2 * self.positive()
        sigma = self.either(
            lambda: pt.sqrt(pm.InverseGamma(self.name("v"), 2, rate, shape=shape)),
            lambda: pm.Gamma(self.name("tau"), 2, rate, shape=shape) ** -0.5,
        )
        mean, spread = self.prior_of(centres)
        mu = self.either(
            lambda: pm.Normal(self.name("mu"), mean, spread * sigma, shape=self.k),
            lambda: pm.Normal(self.name("mu"), mean, spread * sigma, shape=self.k),
            lambda: pt.as_tensor(centres),
        )
        factor = self.either(lambda: 1.0, lambda: pt.switch(self.bits(), 2.0, 1.0))
        sigma = factor * (sigma[other] if shape else sigma)
        pm.Normal(self.name("y"), mu[index], sigma, observed=centres[self.group] + self.noise())

    def vectors(self):
        def make():
            mean, spread = self.prior_of(centres := self.centres(2))
            sigma, shape = spread * self.scale, (self.k, 2)
            return centres, self.either(
                lambda: pm.Normal("m", mean, sigma * self.positive(2), shape=shape),
                lambda: pm.MvNormal(
                    "m", mean * np.ones(2), sigma**2 * (np.eye(2) + 1), shape=shape
                ),
            )

        (centres, mu), (index, other) = self.shared("m", make), self.two_indices()
        root = self.scale * np.array([[1.0, 0], [0.6, self.choose([0.8, 0.8, 1e-3])]])
        chol = self.either(
            lambda: pt.as_tensor(self.positive((2, 1))) * root,
            lambda: (pt.as_tensor(self.positive((self.k, 2, 1))) * root)[other],
        )
        y = centres[self.group] + self.noise(2) @ root.T / self.scale
        pm.MvNormal(self.name("y"), mu[index], chol=chol, observed=y)

    def regression(self):
        width = self.choose([3, 4, self.n + 3, 2 * self.n + 2])
        X, include = self.rng.normal(size=(self.n, width)), self.bits(width)
        X[:, 1] = self.choose([X[:, 1], X[:, 0], X[:, 0] + 1e-6 * X[:, 1]])
        X += self.choose([0.0, 0.0, 1e3, 1e7])
        slab = self.scale * min(self.choose([1.0, self.apart]), FARTHEST / abs(X).max() / 1e2)
        spread, name = slab * self.positive(), self.name("beta")
        effects = self.either(
            lambda: include * pm.Normal(name, 0, spread, shape=width),
            lambda: pm.Normal(name, 0, spread * pt.switch(include, 1.0, self.choose([0.1, 1e-6]))),
        )
        y = self.offset + slab * (X[:, 0] - X[:, 0].mean()) + self.noise()
        vague = max(abs(self.offset), slab * abs(X).max())
        intercept = self.either(
            lambda: self.offset,
            lambda: pm.Normal(self.name("alpha"), 0, vague),
            lambda: pm.Normal(self.name("alpha"), self.offset, self.scale),
        )
        sigma = self.scale * self.positive(self.choose([(), (), self.n]))
        pm.Normal(self.name("y"), intercept + X @ effects, sigma, observed=y)

    def counts(self):
        level = self.choose([0.5, 5.0, 1e6])
        prior = self.positive(), self.scale / level
        rate = self.shared("rate", lambda: pm.Gamma("rate", *prior, shape=self.k))
        y = self.rng.poisson(level * (1 + self.group))
        exposure = self.scale * self.either(
            lambda: self.positive(self.n),
            lambda: pt.maximum(self.bits(), y > 0),
            lambda: self.change() - 1.5,  # some states are impossible
        )
        if self.rng.random() < 0.7:
            pm.Poisson(self.name("y"), rate[self.index()] * exposure, observed=y)
        else:
            pm.Exponential(self.name("y"), rate[self.index()], observed=y * self.scale / level)

    def successes(self):
        chance = self.shared("p", lambda: pm.Beta("p", self.positive(), 1.5, shape=self.k))
        y = self.rng.integers(4, size=self.n)
        trials = self.either(
            lambda: 5,
            lambda: pm.DiscreteUniform(self.name("trials"), 0, 60),
            lambda: pm.Poisson(self.name("trials"), 4, shape=self.n),
        )
        seen = self.either(lambda: 1, lambda: pt.maximum(self.bits(), y > 0))
        pm.Binomial(self.name("y"), trials, seen * chance[self.index()], observed=y)

    def heavy_tails(self):
        centres, (index, other) = self.centres(), self.two_indices()
        mu = centres + self.scale * pm.Laplace(self.name("shift"), 0, 1, shape=self.k)
        y = centres[self.group] + self.noise()
        pm.StudentT(self.name("y"), 4, mu=mu[index], sigma=self.sigma(other), observed=y)

    def budget(self):
        """A threshold that sums of decimals meet exactly."""
        prices = self.rng.integers(1, 4, self.n) / 10
        cost = self.either(lambda: (prices * self.bits()).sum(), lambda: self.labels() @ prices)
        penalty = self.choose([-2.0, -1e12])
        pm.Potential(self.name("budget"), pt.switch(cost <= self.choose([0.3, 0.6]), 0.0, penalty))


PARTS = ["means"] * 3 + ["means_and_variances", "vectors", "regression"] * 2
PARTS += ["counts", "successes", "heavy_tails", "budget"]


def random_model(seed):
    composer = Composer(seed)
    with pm.Model() as model:
        for _ in range(composer.choose([1, 1, 2, 3])):
            getattr(composer, composer.choose(PARTS))()
        if not model.discrete_value_vars:
            composer.labels()
    return model
