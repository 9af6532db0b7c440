"""The two ways to make scoring cheaper: on fewer images, and from the kept features of a frozen encoder."""

import dataclasses
import json

import numpy as np

from kd_incremental import evaluate, train
from kd_incremental.data.config import DataConfig
from kd_incremental.data.pipeline.dataset import open_dataset
from kd_incremental.inference.predictor import Predictor
from kd_incremental.models.keras_file import build_network
from tests.helpers import metrics_of, quick_flags, refusal, tiny_model, write_folder


def test_a_limit_keeps_the_images_of_every_smaller_one_and_leaves_training_alone(tmp_path):
    whole = DataConfig(dataset="folder", data_dir=str(write_folder(tmp_path / "data")))
    everything = open_dataset(whole)
    chosen = set()
    for limit in range(1, len(everything.val) + 2):
        data = open_dataset(dataclasses.replace(whole, eval_limit=limit))
        assert len(data.val) == min(limit, len(everything.val))
        assert chosen <= set(data.val.ids)
        assert list(data.train.ids) == list(everything.train.ids)
        chosen = set(data.val.ids)
    assert chosen == set(everything.val.ids)


def test_a_run_is_scored_within_its_limit_until_evaluate_lifts_it(tmp_path, capsys):
    data = write_folder(tmp_path / "data")
    assert train.main(quick_flags(data, tmp_path / "run", scenario="joint", eval_limit=2)) == 0
    stored = metrics_of(tmp_path / "run/step_0")
    assert stored["eval_images"] == 2

    def scored(*flags):
        capsys.readouterr()
        assert evaluate.main([f"--model={tmp_path}/run/step_0", "--json", *flags]) == 0
        return json.loads(capsys.readouterr().out)

    assert scored()["confusion"] == stored["confusion"]
    assert scored("--eval_limit=0")["eval_images"] == len(list(data.glob("val/images/*"))) > 2
    assert "--eval_limit=-1 must be 0 or more" in refusal(
        train, quick_flags(data, tmp_path / "bad", eval_limit=-1), capsys
    )


def test_kept_features_change_no_score_and_only_a_frozen_encoder_keeps_any(tmp_path):
    data = write_folder(tmp_path / "data")
    features = tmp_path / "features"
    assert train.main(quick_flags(data, tmp_path / "trained", feature_dir=features)) == 0
    assert not features.exists()
    assert train.main(quick_flags(data, tmp_path / "plain", freeze="encoder")) == 0
    assert train.main(quick_flags(data, tmp_path / "kept", freeze="encoder", feature_dir=features)) == 0
    assert list(features.rglob("*.npz"))
    assert metrics_of(tmp_path / "kept/step_1") == metrics_of(tmp_path / "plain/step_1")


def test_each_rule_of_upsampling_reads_back_its_own_features(tmp_path):
    image = np.random.default_rng(0).integers(0, 256, (30, 44, 3), np.uint8)
    source = tiny_model()
    for rule in ("original", "aligned"):
        model = build_network(dataclasses.replace(source.spec, upsampling=rule))
        model.set_weights(source.get_weights())
        expected = Predictor(model).logits(image)
        model.cache_features_in(tmp_path)
        np.testing.assert_array_equal(Predictor(model).logits(image), expected)

    for file in tmp_path.rglob("*.npz"):
        np.savez(file, features=np.load(file)["features"] * 2)
    assert not np.allclose(Predictor(model).logits(image), expected), "The kept features were not read."
