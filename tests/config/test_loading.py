import json
import math

import pytest

from streamfilter import Engine, load_settings
from streamfilter.config.loading import presets
from streamfilter.config.render import render_settings
from streamfilter.errors import SettingsError
from tests.support.streams import columns

DESIGN = """
memory = inf
[symbols.IBM]
tick_size = 0.125
[models.tsay]
kind = "ad"
particles = 1000
activity.covariates = ["active[1]"]
[models.osv]
kind = "osv"
volatility_covariates = ["log_duration[0]"]
priors.phi = {uniform = [0, 1]}
"""


@pytest.fixture
def write(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "settings.toml").write_bytes(text.encode(encoding))
        return tmp_path / "settings.toml"

    return write


def test_the_default_set():
    assert list(load_settings().models) == ["fm", "ads", "aop", "op", "osv", "counts", "value"]
    assert list(load_settings(preset="fast").models) == ["fm", "ads"]


def test_a_models_table_replaces_the_default_set_and_a_symbol_inherits_the_rest(write):
    settings = load_settings(write(DESIGN))
    own = settings.for_symbol("IBM")
    assert (list(own.models), own.tick_size, own.memory) == (["tsay", "osv"], 0.125, math.inf)
    assert settings.for_symbol("BA").tick_size is None


def test_a_flag_outranks_the_environment_which_outranks_the_file(write, monkeypatch):
    path = write("seed = 2\nmemory = 200\nsession_gap = 20\n[service]\nbootstrap = 'file:1'")
    for key, value in {"SEED": "3", "MEMORY": "inf", "BINS": "[1, 5]", "SPIKE_FILTER": "false"}.items():
        monkeypatch.setenv(f"STREAMFILTER_{key}", value)
    monkeypatch.setenv("STREAMFILTER_BOOTSTRAP", "variable:1")
    found = load_settings(path, seed=4, tick_size=None)
    assert (found.seed, found.memory, found.session_gap, found.bins) == (4, math.inf, 20, (1, 5))
    assert (found.spike_filter, found.service.bootstrap) == (False, "variable:1")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_reads_the_same(write, encoding):
    assert load_settings(write(DESIGN.replace("\n", "\r\n"), encoding)) == load_settings(write(DESIGN))


@pytest.mark.parametrize("preset", presets())
def test_the_settings_shown_load_back_as_they_are(write, preset):
    settings = load_settings(preset=preset, symbols={"A.B": {"bins": [1, 2], "memory": math.inf}})
    assert load_settings(write(render_settings(settings))) == settings


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("memroy = 5", "memroy: unknown setting; did you mean 'memory'"),
        ("memory = nan", "memory: expected"),
        ("bins = [2, 3]", "bins must start at 1"),
        ("seed = ", "not valid TOML"),
        ("models = 3", r"expected tables such as \[models.NAME\]"),
        ("preset = 'fats'", "did you mean 'fast'"),
        ("plugins = ['no_such_module']", "cannot import"),
        ("[symbols.IBM]\ntick_size = -1", "symbols.IBM.tick_size: expected"),
        ("[symbols.IBM]\nticksize = 1", "symbols.IBM.ticksize: .*'tick_size'"),
        ("[models.a]\nkind = 'oap'", "models.a.kind: there is no kind"),
        ("[models.'a/b']\nkind = 'op'", "a model's name"),
        ("[models.ad]\nactivity.dynamic = 'ar1'", "models.ad.activity.dynamic: .*'dynamics'"),
        ("[models.ad]\nactivity.dynamics = 'garma'", "models.ad.activity.dynamics: .*'glarma'"),
        ("[models.ad]\nactivity.covariates = ['sign[0]']", "models.ad.*look ahead"),
        ("[models.op]\ncovariates = ['up[1]', 'up[1]']", "models.op: a covariate is named twice"),
        ("[models.aop]\npriors.pho = {normal = [0, 1]}", "did you mean 'phi'"),
        ("[models.aop]\npriors.phi = {normal = [0, -1]}", "not a distribution"),
        ("[models.osv]\npriors.phi = {uniform = [2, 3]}", "phi: a uniform prior"),
        ("[models.aop]\nparticles = 1_000_000_000", r"models.aop: its state would take [\d,]+ MB"),
        ("[models.aop]\nprior = 'absent.json'", "models.aop.prior: .*absent.json"),
    ],
)
def test_a_bad_setting_is_refused_in_one_line_with_its_place(write, text, complaint):
    with pytest.raises(SettingsError, match=complaint) as caught:
        load_settings(write(text))
    assert "\n" not in str(caught.value)


def test_a_fit_is_the_prior_of_its_own_symbol_or_of_any(write, tmp_path):
    def fit(mean):
        return {"names": ["intercept", "cut2"], "mean": [mean, 0], "covariance": [[1e-6, 0], [0, 1e-6]]}

    (tmp_path / "fit.json").write_text(json.dumps({"kind": "op", "prior": {"A": fit(-2), "*": fit(1)}}))
    text = "bins = [1, 2]\ntick_size = 1\n[models.op]\nprior = 'fit.json'\ncovariates = []"
    estimates = Engine(load_settings(write(text))).process(columns([9.0, 9.0], symbol=["A", "B"])).estimates()
    assert [each.models["op"].parameters["intercept"].mean for each in estimates] == pytest.approx(
        [-2, 1], abs=1e-3
    )
    with pytest.raises(SettingsError, match="do not both have cut3"):
        load_settings(write(text), bins=[1, 2, 3])


def test_a_variable_outranks_the_files_symbol_table(write, monkeypatch):
    monkeypatch.setenv("STREAMFILTER_TICK_SIZE", "0.25")
    assert load_settings(write(DESIGN)).for_symbol("IBM").tick_size == 0.25
