"""linear_operator's own suite, with tight tolerances."""

import unittest

import torch
from linear_operator.operators import DiagLinearOperator
from linear_operator.test.linear_operator_test_case import LinearOperatorTestCase

from tests import oracle
from torch_golf import operators
from torch_golf.linalg.sparse import Pattern
from torch_golf.statespace import Term

TIGHT = {"rtol": 1e-7, "atol": 1e-7}


class Tight(LinearOperatorTestCase):
    seed = 0
    should_call_cg = should_call_lanczos = False
    should_test_sample = True
    batch = ()
    tolerances = LinearOperatorTestCase.tolerances | dict.fromkeys(
        ["matmul", "transpose", "cholesky", "diag", "solve", "inv_quad", "logdet", "grad"], TIGHT
    )

    def assertAllClose(self, tensor1, tensor2, rtol=1e-4, atol=1e-5, equal_nan=False):
        super().assertAllClose(tensor1.double(), tensor2.double(), rtol, atol, equal_nan)

    def create_linear_op(self):
        with torch.random.fork_rng():
            torch.manual_seed(1)
            return self.build()

    def leaf(self, *shape, low=0.5):
        return (low + torch.rand(*self.batch, *shape)).requires_grad_()

    def evaluate_linear_op(self, operator):
        parts = [part.reshape(-1, *part.shape[len(self.batch) :]) for part in operator.representation()]
        return torch.stack([self.dense(*one) for one in zip(*parts, strict=True)]).view(operator.shape)


class TestStateSpace(Tight, unittest.TestCase):
    def build(self):
        parts = [self.leaf(6), self.leaf(2), self.leaf(2), self.leaf(2), self.leaf(6)]
        return operators.StateSpaceLinearOperator(*parts, form=(Term(1), Term(2)))

    def dense(self, x, rates, variances, frequencies, noise):
        rough = oracle.matern(x, x, 0.5, 1 / rates[0], variances[0])
        return rough + oracle.matern(x, x, 1.5, 3**0.5 / rates[1], variances[1]) + noise.diag()


class TestStateSpaceBatch(TestStateSpace):
    batch = (2, 3)


class Mixed(Tight):
    def latents(self, m):
        x = torch.arange(3.0) + 0.2 * torch.rand(*self.batch, m, 3)
        return operators.StateSpaceLinearOperator(x, self.leaf(m, 1), self.leaf(m, 1), form=(Term(1),))

    def mixing(self, p, m):
        return (torch.eye(p, m) + 0.2 * torch.rand(*self.batch, p, m)).requires_grad_()

    def dense(self, mixing, x, rates, variances, frequencies, noise=None):
        latents = [oracle.matern(t, t, 0.5, 1 / r, v) for t, r, v in zip(x, rates, variances, strict=True)]
        covariance = oracle.mixed(mixing, latents)
        return covariance if noise is None else covariance + noise.expand(3, len(mixing)).flatten().diag()


class TestLMC(Mixed, unittest.TestCase):
    def build(self):
        return operators.LMCLinearOperator(self.mixing(2, 2), self.latents(2))


class TestNoisyLMCBatch(Mixed, unittest.TestCase):
    batch = (3,)

    def build(self):
        return operators.LMCLinearOperator(self.mixing(2, 1), self.latents(1), self.leaf(1, 2))


class TestLMCPrecision(Mixed, unittest.TestCase):
    def build(self):
        return operators.LMCPrecisionLinearOperator(self.mixing(2, 2), self.latents(2))

    def dense(self, *parts):
        return super().dense(*parts).inverse()


class TestOrthogonalMixing(Mixed, unittest.TestCase):
    outputs = 2  # spare outputs repeat an eigenvalue, and the suite compares eigenvectors

    def build(self):
        return operators.OrthogonalMixingLinearOperator(
            self.mixing(self.outputs, 2), self.latents(2), self.leaf(1, 1)
        )

    def dense(self, basis, *parts):
        return super().dense(torch.linalg.qr(basis).Q, *parts)


class TestOrthogonalMixingBatch(TestOrthogonalMixing):
    batch = (3,)


class TestObserved(TestOrthogonalMixing):
    outputs = 3
    observed = torch.tensor([1, 0, 1, 1, 1, 0, 0, 1, 1], dtype=torch.bool)

    def build(self):
        return operators.ObservedLinearOperator(super().build(), self.observed)

    def dense(self, *parts):
        return super().dense(*parts)[self.observed][:, self.observed]


class TestTapered(Tight, unittest.TestCase):
    rows, columns = torch.tensor([0, 1, 0, 3]), torch.tensor([1, 2, 4, 4])

    def build(self):
        entries = (torch.rand(*self.batch, 9) + 3 * (torch.arange(9) < 5)).requires_grad_()
        return operators.TaperedLinearOperator(entries, pattern=Pattern(self.rows, self.columns, 5))

    def dense(self, entries):
        upper = torch.zeros(5, 5).index_put((self.rows, self.columns), entries[5:])
        return entries[:5].diag() + upper + upper.T


class TestTaperedBatch(TestTapered):
    batch = (3,)


class TestSumKronecker(Tight, unittest.TestCase):
    def build(self):
        def markov():
            return operators.StateSpaceLinearOperator(
                self.leaf(3), self.leaf(1), self.leaf(1), form=(Term(1),)
            )

        terms = [[markov(), DiagLinearOperator(self.leaf(2))] for _ in range(2)]
        return operators.SumKroneckerLinearOperator(*terms).add_diagonal(self.leaf(6))

    def dense(self, *parts):
        terms = [
            torch.kron(oracle.matern(x, x, 0.5, 1 / r, v), d.diag())
            for x, r, v, _, d in (parts[:5], parts[5:10])
        ]
        return sum(terms) + parts[10].diag()


class TestSumKroneckerBatch(TestSumKronecker):
    batch = (3,)
