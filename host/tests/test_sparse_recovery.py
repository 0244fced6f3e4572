"""Matching pursuit, dictionaries, sensing matrices and the linear estimate."""

import numpy as np
import pytest
from scipy import signal

from neurorelay.analysis.dictionary import learn_dictionary
from neurorelay.analysis.omp import dense, omp
from neurorelay.analysis.sensing import cosine_matrix, learn_matrix
from neurorelay.analysis.wiener import Wiener, autocovariance


@pytest.mark.parametrize("sparsity", [2, 10])
def test_omp_gives_scikit_learns_answer(sparsity):
    from sklearn.linear_model import orthogonal_mp

    rng = np.random.default_rng(0)
    atoms, targets = rng.standard_normal((64, 16)), rng.standard_normal((1100, 16))
    lengths = np.linalg.norm(atoms, axis=1)
    expected = orthogonal_mp(atoms.T / lengths, targets[::10].T, n_nonzero_coefs=sparsity).T
    found = dense(*omp(atoms, targets, sparsity), 64)[::10]
    np.testing.assert_allclose(found, expected / lengths, atol=1e-9)


def test_omp_bears_empty_targets_and_useless_atoms():
    atoms = np.array([[0.0, 0, 0], [1, 1, 0], [2, 2, 0], [0, 1, 0]])
    targets = np.array([[0, 0, 0], [3, 3, 0], [1, 2, 5]])
    np.testing.assert_allclose(
        dense(*omp(atoms, targets, 4), 4) @ atoms, targets * [1, 1, 0], atol=1e-12
    )


def test_a_planted_dictionary_is_found():
    rng = np.random.default_rng(1)
    planted = rng.standard_normal((12, 32))
    planted /= np.linalg.norm(planted, axis=1, keepdims=True)
    codes = dense(rng.integers(12, size=(800, 2)), rng.standard_normal((800, 2)), 12)
    learned = learn_dictionary(codes @ planted, atoms=20, sparsity=2)
    assert np.abs(planted @ learned.T).max(axis=1).min() > 0.97


def test_autocovariance_takes_pieces_apart_and_keeps_an_offset():
    x = signal.lfilter([1], [1, -0.8], np.random.default_rng(2).standard_normal(300_000))
    assert autocovariance([x, x[:2]], 4) == pytest.approx(0.8 ** np.arange(4), abs=0.01)
    assert autocovariance([np.full(50, 3)], 100)[-1] == pytest.approx(1, abs=1e-5)


def test_the_estimate_is_that_of_a_regression_on_the_measurements():
    x = signal.lfilter([1], [1, -0.9], np.random.default_rng(3).standard_normal(400_000))
    matrix, triples = cosine_matrix(2, 8, 7), x[:399_984].reshape(-1, 3, 8)
    seen = (triples @ matrix.T).reshape(-1, 6)
    estimate = Wiener(matrix, 0.9 ** np.arange(24))
    for weights, used in (estimate.weights(), 6), (estimate.weights(after=False), 4):
        expected = np.linalg.lstsq(seen[:, :used], triples[:, 1])[0]
        np.testing.assert_allclose(weights[:used], expected, atol=0.002)
        assert not weights[used:].any()


@pytest.mark.parametrize("levels", [1, 7])
def test_a_learned_matrix_beats_rounded_principal_components(levels):
    sections = signal.butter(2, [0.1, 0.25], "bandpass", output="sos")
    x = signal.sosfilt(sections, np.random.default_rng(4).standard_normal(96_000))
    lags, triples = autocovariance([x], 96), x.reshape(-1, 3, 32)

    def error(matrix):
        seen = (triples @ matrix.T).reshape(len(triples), -1)
        return np.var(seen @ Wiener(matrix, lags).weights() - triples[:, 1])

    components = np.linalg.svd(x.reshape(-1, 32), full_matrices=False)[2][:8]
    rounded = np.rint(levels * components / np.abs(components).max(axis=1, keepdims=True))
    learned = learn_matrix(lags, 8, 32, levels)
    assert np.abs(learned).max() == levels
    assert error(learned) < 0.99 * error(rounded)
