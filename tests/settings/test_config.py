import pytest

from kd_incremental.core.errors import InputError
from kd_incremental.distillation.optimizer import polynomial_decay
from kd_incremental.settings.completion import make_config


def test_the_paper_preset_has_the_papers_schedule():
    config = make_config(dataset="voc", loss=("cls", "enc"))
    assert (config.crop_size, config.batch_size, config.steps_per_class) == (321, 4, 1000)
    assert (config.base_lr, config.incremental_lr, config.lambda_d) == (1e-4, 5e-5, (1, 50))
    rates = [float(polynomial_decay(1e-4, 1000)(update)) for update in (0, 500, 1000)]
    assert rates == pytest.approx([1e-4, 99e-6 * 0.5**0.9 + 1e-6, 1e-6])


def test_mib_defaults():
    configs = [make_config(dataset="voc", loss=("mib",), scenario=scenario) for scenario in ("15-5", "15-1")]
    assert [(config.lambda_d, config.head) for config in configs] == [((10,), "grow"), ((100,), "grow")]


def test_a_rate_tuned_for_one_scenario_serves_there_only_and_gives_way_to_a_flag():
    def tuned(**given):
        config = make_config(dataset="msrc", preset="small", loss=("cls_t",), freeze="encoder", **given)
        return config.incremental_lr, config.lambda_d, config.method_settings["temperature"]

    assert tuned(scenario="15-5") == (3e-4, (1,), 1)
    assert tuned(scenario="15-1") == (3e-5, (1,), 1)
    assert tuned(scenario="15-1", incremental_lr=0.5) == (0.5, (1,), 1)


def test_a_runs_name_follows_the_settings_that_matter():
    name = make_config(loss=("enc",)).name
    assert make_config(loss=("enc",), checkpoint_every=3, temperature=9).name == name
    assert make_config(loss=("enc",), lambda_d=(0.123,)).name != name


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"loss": ("spkd",), "batch_size": 1}, "--batch_size=1"),
        ({"loss": ("spkd_avg", "cls"), "batch_size": 1}, "--batch_size=1"),
        ({"loss": ("none", "cls")}, "only alone"),
        ({"loss": ("kd",)}, "--loss=kd is not known"),
        ({"loss": ("mib",), "head": "full"}, "--head=grow"),
        ({"loss": ("cls", "enc"), "lambda_d": (1, 2, 3)}, "3 values for 2 losses"),
        ({"lambda_d": (float("nan"),)}, "--lambda_d"),
        ({"temperature": 0}, "--temperature"),
        ({"dec_branches": (1, 5)}, "--dec_branches"),
        ({"scenario": "15-0"}, "--scenario=15-0"),
        ({"steps_per_class": 0}, "--steps_per_class"),
        ({"base": "nowhere"}, "no model at nowhere"),
    ],
)
def test_refusals(given, message):
    with pytest.raises(InputError, match=message):
        make_config(**given)
