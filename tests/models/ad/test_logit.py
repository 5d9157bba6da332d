import numpy as np
import pytest
from scipy import special

from tests.support.oracles import ad as oracles
from tests.support.pinned import ROUNDING, estimates_of, log_likelihoods, model_settings, pin, rows_of
from tests.support.static_runs import CARRIED, moments, static_settings, stream, ticks_of

X = CARRIED[0]
VALUES = {"intercept": -1.0, X: 0.4, "phi": 0.65, "delta": 0.3}


def likelihood_of(dynamics):
    settings = model_settings(kind="ad", activity={"dynamics": dynamics, "covariates": [X]})
    return settings.plans((1,))[0].likelihood()


def observations(most_trials, count=1000):
    generator = np.random.default_rng(1)
    x, trials = generator.normal(size=count), generator.integers(1, most_trials + 1, count)
    return trials, generator.binomial(trials, special.expit(0.4 * x - 1)), x


@pytest.mark.parametrize("most_trials", [1, 10])
@pytest.mark.parametrize(("dynamics", "carry"), [("none", ()), ("glarma", (0.65, 0.3))])
def test_the_likelihood_does_not_stray_from_the_equations(dynamics, carry, most_trials):
    trials, successes, x = observations(most_trials)
    found = log_likelihoods(likelihood_of(dynamics), VALUES, rows_of(trials, successes, x))
    expected = oracles.glarma(0.4 * x - 1, trials, successes, *carry).sum()
    assert found[0] == pytest.approx(expected, abs=ROUNDING * trials.sum())


def test_a_glarma_carries_nothing_into_a_new_session():
    likelihood, rows = likelihood_of("glarma"), rows_of(*observations(1, count=20))
    once, twice = (log_likelihoods(likelihood, VALUES, each) for each in (rows, np.vstack([rows, rows])))
    assert twice == pytest.approx(2 * once, abs=40 * ROUNDING)


@pytest.mark.parametrize("most_trials", [1, 10])
def test_the_glarma_score_is_the_slope_of_the_likelihood(most_trials):
    trials, successes, x = observations(most_trials)
    rows, point, skip = rows_of(trials, successes, x), np.array(list(VALUES.values())), 50

    def height(values):
        offsets = values[0] + values[1] * rows[:, -1].astype(float)
        return oracles.glarma(offsets, trials, successes, *values[2:])[skip:].sum()

    slopes = [(height(point + step) - height(point - step)) / 2e-6 for step in 1e-6 * np.eye(4)]
    likelihood = likelihood_of("glarma")
    found = likelihood.by_block(point[None], rows, [len(rows)], skip).item()
    assert found == pytest.approx(height(point), rel=ROUNDING)
    gradient = np.matmul(*likelihood.scores(point, rows, skip))
    assert gradient == pytest.approx(slopes, rel=1e-5, abs=1e-4)


def test_the_glm_information_is_the_textbook_matrix():
    trials, successes, x = observations(10)
    chances, design = special.expit(0.4 * x - 1), np.column_stack([np.ones(len(x)), x])
    _, slopes = likelihood_of("none").scores(np.array([-1, 0.4]), rows_of(trials, successes, x), 0)
    information = slopes.T @ slopes
    assert information == pytest.approx(design.T * (trials * chances * (1 - chances)) @ design, rel=1e-5)


def test_the_forecast_and_the_evidence_are_the_product_of_the_factors():
    generator = np.random.default_rng(2)
    outcomes, x = generator.integers(-2, 3, 300), generator.normal(size=300)
    table = {
        "kind": "ad",
        "activity": {"dynamics": "glarma", "covariates": [X], "priors": pin(VALUES)},
        "direction": {"covariates": ["up@move[1]"], "priors": pin({"intercept": 0.5, "up@move[1]": -1.2})},
        "size": {"covariates": ["sign[0]"], "priors": pin({"intercept": -0.3, "sign[0]": 0.6})},
    }
    estimates = estimates_of(table, ticks_of(outcomes, [x]), bins=[1, 2])

    seen = np.exp(oracles.glarma(0.4 * x - 1, np.ones(300), outcomes != 0, 0.65, 0.3))
    moves = np.where(outcomes, seen, 1 - seen)
    last_up = [next((each > 0 for each in outcomes[:row][::-1] if each), 0) for row in range(300)]
    up = special.expit(0.5 - 1.2 * np.array(last_up))
    falls, rises = moves * (1 - up), moves * up
    further_down, further_up = special.expit([-0.9, 0.3])
    expected = np.column_stack(
        [
            falls * further_down,
            falls * (1 - further_down),
            1 - moves,
            rises * (1 - further_up),
            rises * further_up,
        ]
    )
    assert np.array([each.forecast for each in estimates[:-1]]) == pytest.approx(expected, abs=3 * ROUNDING)
    log_evidence = np.log(expected[np.arange(300), outcomes + 2]).sum()
    assert estimates[-1].log_evidence == pytest.approx(log_evidence, abs=900 * ROUNDING)


def test_a_glarma_with_many_loose_coefficients_does_not_stay_lost():
    """It fits its first trades perfectly, and strays to where the feedback makes the likelihood jagged."""
    generator = np.random.default_rng(1)
    x = generator.normal(5, 3, (4, 1500))
    active = generator.binomial(1, special.expit(0.2 * x[0] - 1))
    covariates = [name.replace("[1]", f"[{lag}]") for name in CARRIED for lag in range(1, 6)]
    activity = {"dynamics": "glarma", "covariates": covariates, "priors": {"delta": {"lognormal": [-1, 2]}}}
    table = {"kind": "ad", "prior_sd": 10, "activity": activity, "direction": {"covariates": []}}
    found = [
        stream(static_settings({"ad": table}, bins=[1], seed=seed), ticks_of(active, x))["ad"]
        for seed in range(4)
    ]
    for each in found:
        (mean,), (sd,) = moments(each, [f"activity.{X}"])
        assert abs(mean - 0.2) < 4 * sd
    assert np.ptp([each["log_evidence"] for each in found]) < np.log(20)
