"""The fast passes against dense autograd."""

import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from sklearn.decomposition import sparse_encode
from torch.testing import assert_close

from asae.dictionaries import lasso, mixtures
from asae.dictionaries.adam import BETAS, EPSILON
from asae.dictionaries.atoms import ArchetypalDictionary
from asae.dictionaries.coders import TopKCoder
from asae.dictionaries.lasso import FINAL_ITERATIONS, LassoSolver
from asae.dictionaries.mixtures import DENSE_RATE, DenseMixture, SparseMixture, project_to_simplex
from asae.dictionaries.penalised import KERNELS, JumpCoder, L1Coder
from asae.dictionaries.trainer import Pull, Trainer
from asae.runtime.batch_codes import MaskedRows, SpreadRows
from asae.runtime.kernels import SparseRows, linear, top_columns

seeds = st.integers(0, 10_000)


def randn(seed, *shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


@given(seeds, st.integers(1, 700), st.integers(1, 40), st.sampled_from([torch.float32, torch.bfloat16]))
def test_top_columns_is_exact(seed, width, count, dtype):
    scores, count = randn(seed, 9, width).to(dtype), min(count, width)
    columns = top_columns(scores, count)
    assert all(len(set(row)) == count for row in columns.tolist())
    assert_close(scores.gather(1, columns).sort(descending=True).values, scores.topk(count).values, rtol=0, atol=0)


@pytest.mark.parametrize("avx512", [False, True])
@pytest.mark.parametrize("rows", [3, 600])
def test_linear_is_a_matrix_product_on_every_path(rows, avx512, monkeypatch):
    monkeypatch.setattr("asae.runtime.kernels._HAS_AVX512", avx512)
    x, weight, bias = randn(0, rows, 200), randn(1, 300, 200), randn(2, 300)
    assert_close(linear(x, weight, bias), (x.double() @ weight.double().T + bias).float(), rtol=1e-4, atol=1e-4)
    assert_close(linear(x, weight, scratch=torch.ones(700, 300)), x @ weight.T, rtol=1e-4, atol=1e-4)


@given(seeds, st.floats(-1, 4))
def test_sparse_products_match_dense_ones(seed, level):
    dense, table, left = randn(seed, 12, 20), randn(seed + 1, 20, 7), randn(seed + 2, 12, 7)
    mask = dense > level
    sparse = SparseRows.from_mask(dense, mask)
    assert_close(sparse.times(table), (dense * mask) @ table)
    assert_close(sparse.transposed_times(left, sparse.values), (dense * mask).T @ left)
    assert_close(sparse.sampled_product(left, table), (left @ table.T)[mask])
    assert_close(sparse._gathered_product(left, table), (left @ table.T)[mask])


@given(seeds, st.integers(1, 20))
def test_an_accelerators_forms_of_codes_multiply_as_dense_matrices_do(seed, count):
    scores, table, left = randn(seed, 12, 20).abs(), randn(seed + 1, 20, 7), randn(seed + 2, 12, 7)
    top = scores.topk(count)
    mask = scores >= top.values[:, -1:]
    spread = SpreadRows(**vars(SparseRows.from_table(top.indices, top.values, 20)), dtype=torch.float32)
    for codes in (spread, MaskedRows(scores * mask, mask)):
        others, expected = codes.sampled_product(left, table) + 1, (left @ table.T + 1) * mask
        assert_close(codes.times(table), (scores * mask) @ table)
        assert_close(codes.transposed_times(left, codes.values), (scores * mask).T @ left)
        assert_close(codes.transposed_times(left, others), expected.T @ left)
        assert_close(codes.with_values(others).times(table), expected @ table)
        assert_close(codes.column_sums(others * codes.at_columns(table[:, 0])), expected.sum(dim=0) * table[:, 0])
        assert_close(codes.firings(), mask.sum(dim=0).float())
        assert codes.count() == 12 * count


@given(seeds, st.floats(0.01, 100))
def test_simplex_projection_matches_a_root_search(seed, scale):
    row = scale * randn(seed, 1, 9).double()
    level = scipy.optimize.brentq(lambda t: (row - t).clamp(min=0).sum().item() - 1, row.min() - 1, row.max())
    assert_close(project_to_simplex(row), (row - level).clamp(min=0))


@pytest.mark.parametrize("name", KERNELS)
def test_kernels_integrate_to_one(name):
    u = torch.linspace(-500, 500, 1_000_001, dtype=torch.float64)
    assert scipy.integrate.trapezoid(KERNELS[name](u), u) == pytest.approx(1, abs=3e-3)


class StepWithKernel(torch.autograd.Function):
    @staticmethod
    def forward(ctx, preactivations, threshold, jump):
        ctx.save_for_backward(preactivations, threshold)
        ctx.jump = jump
        return (preactivations > threshold).float() * (preactivations if jump else 1)

    @staticmethod
    def backward(ctx, slope):
        preactivations, threshold = ctx.saved_tensors
        density = KERNELS["silverman"]((preactivations - threshold) / 0.1) / 0.1
        to_input = slope * (preactivations > threshold) if ctx.jump else None
        return to_input, -(slope * density * (threshold if ctx.jump else 1)).sum(0), None


def mixture_start(n_atoms, n_centroids):
    support = randn(3, n_atoms, n_centroids).argsort(dim=1)[:, :6]
    return SparseRows.from_table(support, randn(4, n_atoms, 6).softmax(dim=1), n_centroids)


@pytest.mark.parametrize("activation", ["topk", "relu", "jumprelu"])
def test_gradients_match_dense_autograd(activation):
    x, centroids, anchors = randn(0, 64, 10), randn(1, 40, 10), randn(2, 24, 10)
    dictionary = ArchetypalDictionary(DenseMixture(centroids, mixture_start(24, 40)), delta=1.0)
    arguments = (randn(5, 24, 10) / 3, 4, 1e-3, torch.float32)
    coder = {
        "topk": lambda: TopKCoder(*arguments),
        "relu": lambda: L1Coder(*arguments),
        "jumprelu": lambda: JumpCoder(*arguments, KERNELS["silverman"], 0.1),
    }[activation]()
    coder.bias.value += randn(6, 24) / 5
    if activation != "topk":
        coder.balance += torch.tensor([-0.3, 1.0])
    fast = Trainer(coder, dictionary, 10, Pull(anchors, 0.2)).gradients(x, len(x))

    leaves = {"weight": coder.weight.value, "bias": coder.bias.value, "atoms": dictionary.atoms()}
    if activation == "jumprelu":
        leaves["log_threshold"] = coder.log_threshold.value
    leaves = {name: value.clone().requires_grad_() for name, value in leaves.items()}
    pre, units = x @ leaves["weight"].T + leaves["bias"], F.normalize(leaves["atoms"])
    if activation == "topk":
        codes, penalty = pre.relu() * (pre >= pre.topk(4).values[:, -1:]), 0
    elif activation == "relu":
        codes, penalty = pre.relu(), 0.3 * pre.relu().sum()
    else:
        codes, fired = (StepWithKernel.apply(pre, leaves["log_threshold"].exp(), jump) for jump in (True, False))
        penalty = 0.3 * fired.sum()
    error = (codes @ units - x).square().sum()
    (error / 2 + penalty + 0.2 * len(x) * 10 / 24 * (1 - F.cosine_similarity(units, anchors)).sum()).backward()

    assert_close(fast["squared_error"], error.detach())
    for name, leaf in leaves.items():
        # The kernel's far tail is cut, which only the threshold's gradient feels.
        assert_close(fast[name], leaf.grad, rtol=1e-3, atol=0.1 if name == "log_threshold" else 1e-3, msg=name)


@pytest.mark.parametrize("searched", [40, 13])
def test_sparse_solver_finds_centroids_that_it_does_not_start_with(searched, monkeypatch):
    monkeypatch.setattr(mixtures, "SEARCHED", searched)
    centroids, start = randn(1, 40, 60), mixture_start(8, 40)
    wanted = torch.zeros(8, 40).scatter(1, randn(9, 8, 40).argsort(dim=1)[:, :2], 0.5)
    mixture = SparseMixture(centroids, start, torch.float32)
    for step in range(1500):
        mixture.step(mixture.points - wanted @ centroids, 1 - step / 1500)
    assert np.abs(mixture.matrix().to_scipy().toarray() - wanted.numpy()).max() < 0.03


@pytest.mark.parametrize(("every", "block"), [(1, 8), (1, 3), (4, 3)])
def test_dense_solver_is_adam_then_relu_then_normalise(every, block, monkeypatch):
    monkeypatch.setattr(mixtures, "_DENSE_ROWS", block)
    centroids, target = randn(1, 40, 10), randn(2, 8, 10)
    mixture = DenseMixture(centroids, mixture_start(8, 40), every)
    weights = mixture.weights.value.clone().requires_grad_()
    optimiser = torch.optim.Adam([weights], lr=every * DENSE_RATE / 40, betas=BETAS, eps=EPSILON)
    for _ in range(10):
        optimiser.zero_grad()
        for shift in range(every):
            mixture.step(2 * (mixture.points - target - shift), pace=1)
            (weights @ centroids - target - shift).square().sum().backward()
        optimiser.step()
        weights.data = F.normalize(weights.data.relu(), p=1)
    assert_close(mixture.weights.value, weights.data)
    assert_close(mixture.points, weights.data @ centroids)


def test_a_dense_step_that_empties_a_row_leaves_its_largest_weight():
    mixture = DenseMixture(torch.eye(40), mixture_start(8, 40))
    largest = mixture.weights.value.argmax(dim=1)
    mixture.step(torch.ones(8, 40), pace=200)
    assert_close(mixture.weights.value, torch.eye(40)[largest])


@pytest.mark.parametrize("n_atoms", [12, 40])
def test_lasso_solver_reaches_scikit_learns_optimum(n_atoms):
    x, units = randn(0, 30, 20), F.normalize(randn(1, n_atoms, 20))
    exact = torch.tensor(
        sparse_encode(x.double().numpy(), units.double().numpy(), algorithm="lasso_cd", alpha=0.7, positive=True)
    )
    ours = LassoSolver(units)(x, torch.tensor(0.7), FINAL_ITERATIONS)
    losses = [((z @ units - x).square().sum() / 2 + 0.7 * z.sum()).item() for z in (ours, exact.float())]
    assert losses[0] == pytest.approx(losses[1], rel=1e-3)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-4), (torch.bfloat16, 0.02)])
def test_a_wide_dictionary_is_solved_by_thin_factors_to_the_same_codes(monkeypatch, dtype, tolerance):
    x, units, penalty = randn(0, 64, 96), F.normalize(randn(1, 500, 96) + randn(2, 96) / 2), torch.tensor(0.7)
    assert lasso.is_factored(*units.shape)
    thin = LassoSolver(units, dtype)(x, penalty, 7)
    monkeypatch.setattr(lasso, "is_factored", lambda *_: False)
    whole = LassoSolver(units)(x, penalty, 7)
    assert (thin - whole).norm() < tolerance * whole.norm()
