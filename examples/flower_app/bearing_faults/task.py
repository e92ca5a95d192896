"""Softmax regression on made-up spectra: a bearing is sound, or has one of three faults."""

import numpy as np

BANDS, CLASSES = 64, 4
SIGNATURES = np.random.default_rng(0).normal(0, 0.3, (CLASSES, BANDS))


def spectra(seed, count, shares=None):
    rng = np.random.default_rng(seed)
    labels = rng.choice(CLASSES, count, p=shares)
    return SIGNATURES[labels] + rng.normal(size=(count, BANDS)), labels


def machine_data(machine):
    """Each machine has its own number of samples, and its own mix of faults."""
    rng = np.random.default_rng([1, machine])
    return spectra([2, machine], int(rng.integers(100, 300)), rng.dirichlet(np.ones(CLASSES)))


def untrained():
    return [np.zeros((BANDS, CLASSES), np.float32), np.zeros(CLASSES, np.float32)]


def probabilities(model, inputs):
    scores = inputs @ model[0] + model[1]
    odds = np.exp(scores - scores.max(axis=1, keepdims=True))
    return odds / odds.sum(axis=1, keepdims=True)


def scores(model, inputs, labels):
    guesses = probabilities(model, inputs)
    loss = -np.log(guesses[np.arange(len(labels)), labels]).mean()
    return {"accuracy": float((guesses.argmax(axis=1) == labels).mean()), "loss": float(loss)}


def train_one_epoch(model, inputs, labels, batch=20, learning_rate=0.02):
    weights, bias = (array.astype(np.float32) for array in model)
    for start in range(0, len(labels), batch):
        x, y = inputs[start : start + batch], labels[start : start + batch]
        error = (probabilities((weights, bias), x) - np.eye(CLASSES)[y]) / len(y)
        weights -= learning_rate * x.T @ error
        bias -= learning_rate * error.sum(axis=0)
    return [weights, bias]
