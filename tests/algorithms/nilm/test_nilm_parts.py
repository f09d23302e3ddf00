import numpy as np
import pytest
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

from tests.support.pulse_homes import mains_of, simulated
from wattmodels.nilm.features import HOLD_MIN, WINDOW_MIN, whole_watts, windows_of
from wattmodels.nilm.imprint import imprint_w
from wattmodels.nilm.pulses import find_pulses
from wattmodels.nilm.recogniser import UNIT, Profile, Recogniser, recognise
from wattmodels.nilm.signatures import Signature
from wattmodels.nilm.teaching import boosted, floor_w


def test_a_short_gap_is_bridged_and_a_long_one_is_not():
    watts = whole_watts(np.array([np.nan, 99.6, *[np.nan] * (HOLD_MIN + 1), 7]))
    assert watts.tolist() == [0, *[100] * (HOLD_MIN + 1), 0, 7]


def test_the_floor_in_training_is_the_windows_minimum():
    watts = np.random.default_rng(0).integers(1, 9000, 5 * WINDOW_MIN, np.int32)
    assert np.array_equal(floor_w(watts), windows_of(watts).min(axis=1))


def test_stored_trees_predict_as_scikit_learn_does():
    features = np.random.default_rng(0).integers(3000, size=(500, 3)).astype(np.float32)
    detector = HistGradientBoostingClassifier(max_iter=10).fit(features, features[:, 0] > features[:, 1])
    gauge = HistGradientBoostingRegressor(max_iter=10).fit(features, features[:, 2])
    stored = Recogniser(Profile(0, 1, 0, 0, 0, 0), boosted(detector, offset=0.5), boosted(gauge)).to_arrays()
    (watts,), (sureness,) = recognise([Recogniser.from_arrays(stored)], features, np.ones((1, 500), bool))
    log_odds = detector.decision_function(features) + 0.5
    assert sureness / UNIT == pytest.approx(log_odds, abs=0.01)
    assert watts == pytest.approx(np.where(log_odds > -1, gauge.predict(features), 0), abs=1.01)


def test_the_imprint_has_the_scale_of_the_mains():
    home = simulated(10)
    seen_w = 1.05 * home["washer"] + 0.4 * np.minimum(home["washer"], 150)
    mains_w = mains_of(home, "kettle", "heater") + seen_w
    assert imprint_w(whole_watts(home["washer"]), whole_watts(mains_w)) == pytest.approx(seen_w, abs=15)


def test_overlapping_pulses_are_parted():
    mains_w = np.full(60, 100, np.int32)
    mains_w[10:30] += 2000
    mains_w[15:19] += [1500, 3000, 3000, 750]
    mains_w[25:40] += 800
    known = np.ones(60, bool)
    pulses = find_pulses(mains_w, known)
    assert pulses.start.tolist() == [10, 15, 25]
    assert pulses.power_w.tolist() == [2000, 3000, 800]
    assert pulses.duration_min.tolist() == [20, 2.75, 15]
    assert pulses[pulses.start == 15].trace_w(mains_w)[14:20].tolist() == [0, 1500, 3000, 3000, 750, 0]
    known[30] = False
    assert find_pulses(mains_w, known).start.tolist() == [15, 25]


@pytest.mark.parametrize(
    ("signature", "words"),
    [
        ((2712, 2.8, 5.2), "about 2,700 W for 3 min, 5 times a day"),
        ((11_040, 205, 0.3), "about 11,000 W for 3.5 h, twice a week"),
        ((84, 0.4, 0.03), "about 84 W for 1 min, once a month"),
        ((12, 0, 0), "about 12 W all the time"),
    ],
)
def test_a_signature_in_words(signature, words):
    assert Signature(*signature).describe() == words
