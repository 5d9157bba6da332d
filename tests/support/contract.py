"""The contract of docs/messages.md for estimates, checked without any of the package's code."""

import itertools
import json
import math

FLOOR = 1e-9
_SIX_DIGITS = 1e-5  # the most that rounding can change a sum of probabilities
_NUMBER = (int, float)
_NULL = type(None)
_ESTIMATE = {
    "v": (int,),
    "symbol": (str,),
    "seq": (int,),
    "ts": (int,),
    "price": _NUMBER,
    "tick_size": (*_NUMBER, _NULL),
    "outcome": (int, _NULL),
    "forecast": (list, _NULL),
    "log_score": _NUMBER,
    "models": (dict,),
    "log_bayes_factors": (dict,),
    "value": (dict, _NULL),
    "volatility": (dict, _NULL),
    "integrated_variance": (*_NUMBER, _NULL),
    "bins": (list, _NULL),
}
_MODEL = {
    "observes": (str,),
    "log_evidence": _NUMBER,
    "log_evidence_error": _NUMBER,
    "log_score": _NUMBER,
    "forecast": (list,),
    "state": (dict,),
}
_MODEL_OPTIONAL = {"parameters": (dict,), "bar_forecast": (list,), "since": (int,)}
_POSTERIOR = {"mean": _NUMBER, "sd": _NUMBER}
_OBSERVABLE = ("price", "change", "bar", "price_and_time")


class BrokenContractError(AssertionError):
    """A message that the contract does not allow."""


def check_estimates(lines, bins=(1, 2, 3), parameters_every=None):
    """Check the JSON lines of a run from its start, and return each symbol's number of estimates."""
    latest = {}
    for number, line in enumerate(lines.splitlines(), 1):
        try:
            now = _parse(line)
            bins = now.get("bins") or bins
            _check_message(now, bins, parameters_every)
            _check_step(latest.get(now["symbol"]), now, bins)
        except BrokenContractError as error:
            raise BrokenContractError(f"line {number}: {error}") from None
        latest[now["symbol"]] = now
    _require(latest, "there are no estimates")
    return {symbol: last["seq"] + 1 for symbol, last in latest.items()}


def _require(condition, complaint):
    if not condition:
        raise BrokenContractError(complaint)


def _finite(text):
    _require(math.isfinite(float(text)), f"{text} is not finite")
    return float(text)


def _parse(line):
    try:
        return json.loads(line, parse_float=_finite, parse_constant=_finite)
    except ValueError as error:
        raise BrokenContractError(f"not JSON: {error}") from None


def _check_fields(found, required, optional=()):
    _require(type(found) is dict, f"{found!r} is not an object")
    allowed = required | dict(optional)
    _require(found.keys() >= required.keys(), f"missing fields {required.keys() - found.keys()}")
    for name, value in found.items():
        _require(name in allowed, f"unknown field {name}")
        _require(type(value) in allowed[name], f"{name} has the wrong type")


def _check_distribution(chances, floor):
    _require(all(type(each) in _NUMBER and each >= floor for each in chances), f"a chance is under {floor}")
    _require(abs(sum(chances) - 1) <= _SIX_DIGITS, "chances do not sum to 1")


def _check_forecast(chances, bins):
    _require(len(chances) == 2 * len(bins) + 1, "a forecast has the wrong length")
    _check_distribution(chances, FLOOR)
    _require(all(float(f"{each:.6g}") == each for each in chances), "a forecast has more than six digits")


def _check_message(now, bins, parameters_every):
    _check_fields(now, _ESTIMATE)
    _require(now["v"] == 1, "the version is not 1")
    _require(1 <= len(now["symbol"]) <= 128 and now["symbol"].isprintable(), "the symbol is not valid")
    _require(0 < now["price"] < 1e12, "the price is out of range")
    if now["tick_size"] is None:
        early = [now[name] for name in ("outcome", "forecast", "models", "log_bayes_factors")]
        _require(early == [None, None, {}, {}], "there are results without a tick size")
        late = [now[name] for name in ("value", "volatility", "integrated_variance", "bins")]
        _require(late == [None] * 4, "there is a valuation without a tick size")
        return
    _check_valuation(now)
    _require(now["tick_size"] > 0, "the tick size is not positive")
    _require(now["forecast"] and now["models"], "there is a tick size without results")
    _require(abs(now["outcome"] or 0) <= len(bins), "the outcome is beyond the bins")
    _check_forecast(now["forecast"], bins)
    for model in now["models"].values():
        _check_model(model, now["seq"], bins, parameters_every)
    _check_blend(now)
    _check_bayes_factors(now)


def _check_valuation(now):
    if now["value"] is not None:
        _check_fields(now["value"], _POSTERIOR)
        _require(now["value"]["sd"] > 0, "the value's sd is not positive")
    for horizon, sd in (now["volatility"] or {}).items():
        _require(horizon.isdigit() and type(sd) in _NUMBER and sd > 0, "a volatility is not positive")
    _require((now["integrated_variance"] or 0) >= 0, "the integrated variance is negative")


def _may_have_failed(model):
    return len(set(model["forecast"])) == 1 and not model["state"]


def _check_model(model, seq, bins, parameters_every):
    _check_fields(model, _MODEL, _MODEL_OPTIONAL)
    _require(model["observes"] in _OBSERVABLE, "a model observes something unknown")
    _require(0 <= model.get("since", 0) <= seq, "since is not an earlier seq")
    _require(model["log_evidence_error"] >= 0, "an error is negative")
    _check_forecast(model["forecast"], bins)
    for posterior in (*model["state"].values(), *model.get("parameters", {}).values()):
        _check_fields(posterior, _POSTERIOR)
        _require(posterior["sd"] >= 0, "an sd is negative")
    if "bar_forecast" in model:
        _require(len(model["bar_forecast"]) % 2 == 1, "a bar's forecast does not run from -N to N")
        _check_distribution(model["bar_forecast"], 0)
    if _may_have_failed(model):
        return
    _require(("bar_forecast" in model) == (model["observes"] == "bar"), "only bar models forecast a bar")
    if parameters_every:
        _require(("parameters" in model) == (seq % parameters_every == 0), "parameters are off schedule")


def _check_blend(now):
    by_outcome = zip(*(model["forecast"] for model in now["models"].values()), strict=True)
    for blended, chances in zip(now["forecast"], by_outcome, strict=True):
        within = min(chances) * (1 - 2 * _SIX_DIGITS) <= blended <= max(chances) * (1 + 2 * _SIX_DIGITS)
        _require(within, "the blend is no mixture of the models")


def _data_of(model):
    return model["observes"], len(model.get("bar_forecast", ()))


def _check_bayes_factors(now):
    unexplained = dict(now["log_bayes_factors"])
    for (first, a), (second, b) in itertools.combinations(now["models"].items(), 2):
        pair = f"{first}/{second}"
        if _data_of(a) != _data_of(b):
            continue
        if pair not in unexplained:
            _require(_may_have_failed(a) or _may_have_failed(b), f"the Bayes factor {pair} is missing")
            continue
        factor = unexplained.pop(pair)
        _require(type(factor) in _NUMBER, f"{pair} has the wrong type")
        if "since" not in a and "since" not in b:
            # The three sums are rounded apart at each trade.
            rounding = 1e-9 * (1 + abs(a["log_evidence"]) + abs(b["log_evidence"]))
            agrees = any(abs(factor - a[key] + b[key]) <= rounding for key in ("log_evidence", "log_score"))
            _require(agrees, f"{pair} is the difference neither of the evidences nor of the log scores")
    _require(not unexplained, f"the Bayes factors {list(unexplained)} compare no two models of the same data")


def _check_step(before, now, bins):
    _require(now["seq"] == (before["seq"] + 1 if before else 0), "seq does not count from 0 in ones")
    if before is None:
        _require(now["outcome"] is None, "the first trade has an outcome")
        before = {"forecast": None, "log_score": 0, "models": {}}
    elif now["outcome"] is not None:
        _check_outcome(before, now, bins)
    _check_score(before, now, now["outcome"], bins)
    if before["models"]:
        _require(list(before["models"]) == list(now["models"]), "the models have changed")
        for name, model in now["models"].items():
            _check_score(before["models"][name], model, now["outcome"], bins)


def _check_outcome(before, now, bins):
    """The contract does not say how a price between ticks is rounded, so such changes are passed over."""
    levels = [each["price"] / now["tick_size"] for each in (before, now)]
    if all(abs(level - round(level)) < 1e-6 for level in levels):
        change = round(levels[1]) - round(levels[0])
        expected = math.copysign(sum(abs(change) >= edge for edge in bins), change)
        _require(now["outcome"] == expected, "the outcome is not the binned change")


def _check_score(before, now, outcome, bins):
    scored = before["forecast"] is not None and outcome is not None
    expected = before["log_score"] + (math.log(before["forecast"][outcome + len(bins)]) if scored else 0)
    agrees = math.isclose(now["log_score"], expected, rel_tol=1e-13, abs_tol=1e-9)
    _require(agrees, "log_score does not follow from the published forecast")
