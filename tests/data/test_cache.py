import json
import os

import numpy as np
import pytest
from PIL import Image
from tensorflow_datasets.core import shuffle

from kd_incremental import caches, train
from kd_incremental.core.errors import InputError
from kd_incremental.core.files import file_digest
from kd_incremental.data.config import DataConfig
from kd_incremental.data.io import cache_folders
from kd_incremental.data.pipeline import tfds_setup
from kd_incremental.data.pipeline.batches import whole_images
from kd_incremental.data.pipeline.dataset import open_dataset
from tests.helpers import (
    PALETTE,
    block_mask,
    finish,
    quick_flags,
    refusal,
    start_python,
    with_palette,
    write_folder,
    write_pair,
)


def opened(folder, **settings):
    return open_dataset(DataConfig(dataset="folder", data_dir=str(folder), **settings))


def test_clutter_and_odd_names_change_nothing(tmp_path):
    clean, messy = write_folder(tmp_path / "clean"), write_folder(tmp_path / "mes données [1]")
    for name in (".DS_Store", "._1_0.png", "Thumbs.db"):
        (messy / "train/images" / name).write_bytes(b"junk")
    (messy / "train/images/1_0.png").rename(messy / "train/images/1_0.PNG")
    write_pair(clean, "val", "caf\u00e9 1", block_mask(1))
    write_pair(messy, "val", "cafe\u0301 1", block_mask(1))
    before = sorted(messy.rglob("*"))
    assert opened(messy).digest == opened(clean).digest
    assert sorted(messy.rglob("*")) == before


def test_a_changed_added_or_removed_file_refreshes_the_cache(tmp_path):
    folder, cache = write_folder(tmp_path / "data", copies=1), tmp_path / "cache"
    mask = folder / "train/masks/1_0.bmp"
    mask.with_suffix(".png").unlink()
    Image.fromarray(block_mask(1)).save(mask)

    def classes():
        return [np.flatnonzero(row).tolist() for row in opened(folder, cache_dir=str(cache)).train.holds]

    assert classes() == classes() == [[0, 1], [0, 2], [0, 3]]
    assert len(list(cache.iterdir())) == 1
    status = mask.stat()
    Image.fromarray(block_mask(3)).save(mask)
    os.utime(mask, ns=(status.st_atime_ns, status.st_mtime_ns))  # The same size and time, as after `cp -p`.
    assert classes() == [[0, 3], [0, 2], [0, 3]]
    write_pair(folder, "train", "9", block_mask(1))
    assert len(classes()) == 4
    for path in folder.glob("train/*/2_0.png"):
        path.unlink()
    assert classes() == [[0, 3], [0, 3], [0, 1]]


def test_all_problems_are_reported_together(tmp_path):
    folder = write_folder(tmp_path)
    (folder / "train/masks/1_0.png").unlink()
    (folder / "train/images/1_1.png").unlink()
    (folder / "train/images/1_2.png").write_bytes(b"")
    Image.new("RGB", (32, 24)).save(folder / "train/images/2_0.jpg")
    Image.new("L", (5, 6)).save(folder / "val/masks/2_1.png")
    write_pair(folder, "val", "3_0", block_mask(9))
    with pytest.raises(InputError, match="6 problems") as caught:
        opened(folder)
    for part in (
        "1_0: has no mask",
        "1_1: has no image",
        "1_2.png: is not a readable",
        "several images",
        "5x6",
        "value 9 in 224",
    ):
        assert part in str(caught.value)


def test_problems_of_both_splits_when_one_has_nothing_left(tmp_path):
    folder = write_folder(tmp_path, ("a", "b"), copies=1)
    for path in folder.glob("*/masks/*"):
        path.unlink()
    with pytest.raises(InputError, match="2 problems"):
        opened(folder)


def test_masks_of_only_0_and_255_need_the_flag(tmp_path):
    for split in ("train", "val"):
        write_pair(tmp_path, split, "a", [[0, 255]])
    (tmp_path / "classes.txt").write_text("background\ncrack\n")
    with pytest.raises(InputError, match=r"--mask_encoding=binary.*--mask_encoding=index"):
        opened(tmp_path)
    assert opened(tmp_path, mask_encoding="binary").train.holds.tolist() == [[True, True]]
    assert opened(tmp_path, mask_encoding="index").train.holds.tolist() == [[True, False]]


def test_holdout_is_a_fixed_part_of_the_training_images(tmp_path):
    folder = write_folder(tmp_path, copies=10)
    whole, held = opened(folder), opened(folder, holdout=True)
    assert sorted([*held.train.ids, *held.val.ids]) == list(whole.train.ids)
    assert held.val.records[0] == whole.train.records[0]
    assert 3 <= len(held.val) <= 9


def test_a_damaged_cache_is_made_again(tmp_path, caplog):
    folder, cache = write_folder(tmp_path / "data", copies=1), tmp_path / "cache"

    def records():
        train = opened(folder, cache_dir=str(cache)).train
        return [train.record(number) for number in range(len(train))]

    whole = records()
    for pattern, damage in (
        ("*train.array_record*", lambda path: path.write_bytes(path.read_bytes().replace(b"PNG", b"PNH"))),
        ("dataset_info.json", lambda path: path.write_bytes(b"")),
        ("metadata.json", lambda path: path.unlink()),
    ):
        caplog.clear()
        damage(next(cache.rglob(pattern)))
        assert records() == whole
        assert "is damaged" in caplog.text


@pytest.mark.slow
def test_two_processes_prepare_one_cache(tmp_path):
    command = ["-m", "kd_incremental.splits", f"--cache_dir={tmp_path}", "--json"]
    outputs = [finish(process) for process in [start_python(*command), start_python(*command)]]
    assert json.loads(outputs[0][0]) == json.loads(outputs[1][0])
    assert sum("caching" in err for _, err in outputs) == 1


def test_palettes_that_differ_from_file_to_file_need_the_flag(tmp_path):
    folder, colors = write_folder(tmp_path), [(0, 0, 0), (9, 200, 9), (200, 9, 9)]
    with_palette(block_mask(1) % 255, colors).save(folder / "train/masks/1_0.png")
    with_palette(block_mask(2) % 255, [colors[i] for i in (0, 2, 1)]).save(folder / "train/masks/2_0.png")
    with pytest.raises(InputError, match=r"2_0: colour \(9, 200, 9\) is class 2, but 1 in 1_0"):
        opened(folder)
    assert len(opened(folder, mask_encoding="index").train) == 9
    with_palette(block_mask(1) % 255, colors[::2]).save(folder / "train/masks/2_0.png")
    with pytest.raises(InputError, match=r"2_0: value 1 is \(200, 9, 9\), but \(9, 200, 9\) in 1_0"):
        opened(folder)
    with_palette(block_mask(1), PALETTE).save(folder / "train/masks/2_0.png")  # The class's own colour agrees.
    assert len(opened(folder).train) == 9


def test_a_jpeg_that_only_pillow_reads_is_refused_before_training(tmp_path):
    folder = write_folder(tmp_path, copies=1)
    (folder / "train/images/1_0.png").unlink()
    path = folder / "train/images/1_0.jpg"
    Image.fromarray(np.random.default_rng(0).integers(0, 255, (24, 32, 3), np.uint8)).save(path)
    path.write_bytes(path.read_bytes()[:-100] + bytes(2000))
    with pytest.raises(InputError, match=r"1_0\.jpg: is a damaged or incomplete JPEG"):
        opened(folder)


def test_skipped_files_and_a_shifted_class_list_get_a_warning(tmp_path, caplog):
    folder = write_folder(tmp_path, copies=1)
    (folder / "train/images/Thumbs.db").touch()
    opened(folder)
    assert not [record for record in caplog.records if record.levelname == "WARNING"]
    (folder / "train/images/batch2").mkdir()
    (folder / "train/images/a.psd").touch()
    (folder / "classes.txt").write_text("Name\nbackground\ncat\ndog\nbird\n")
    opened(folder)
    assert "skipping a.psd, batch2/" in caplog.text
    assert "no mask holds the last, 'bird'" in caplog.text


def test_an_unchanged_cache_is_not_read_and_silent_damage_is_never_trained_on(tmp_path, monkeypatch, capsys):
    folder, cache = write_folder(tmp_path / "data", copies=1), tmp_path / "cache"
    opened(folder, cache_dir=str(cache))
    records, hashed, stamp = next(cache.rglob("*train.array_record*")), [], cache_folders.stamp
    before, raw = stamp(records), bytearray(records.read_bytes())
    raw[140] ^= 1
    records.write_bytes(raw)
    flags = quick_flags(folder, tmp_path / "run", cache_dir=cache, scenario=None)
    with monkeypatch.context() as patch:  # A failing disk changes no stamp.
        patch.setattr(cache_folders, "stamp", lambda path: before if path == records else stamp(path))
        patch.setattr(cache_folders, "file_digest", lambda path: hashed.append(path.suffix) or file_digest(path))
        assert "is damaged. The same command makes it again" in refusal(train, flags, capsys)
    assert set(hashed) == {".json"}
    assert train.main(flags) == 0


def test_records_keep_their_order_when_they_pass_through_buckets(tmp_path, monkeypatch):
    folder, sizes, read = write_folder(tmp_path / "data"), [], shuffle._Bucket.read_values
    expected = opened(folder).train
    monkeypatch.setattr(tfds_setup, "TFDS_BUFFER", 0)
    monkeypatch.setattr(shuffle._Bucket, "read_values", lambda bucket: sizes.append(len(bucket)) or read(bucket))
    spilled = opened(folder, cache_dir=str(tmp_path / "cache")).train
    assert max(sizes) == 1
    pixels = [
        [mask.tobytes() for _, mask in whole_images(s, np.arange(256)).as_numpy_iterator()] for s in (spilled, expected)
    ]
    assert pixels[0] == pixels[1]


def test_caches_are_listed_and_removed(tmp_path, capsys):
    folder, cache = write_folder(tmp_path / "data", copies=1), tmp_path / "cache"
    old = opened(folder, cache_dir=str(cache)).train.folder.path
    write_pair(folder, "train", "9", block_mask(1))
    new = opened(folder, cache_dir=str(cache)).train.folder.path
    (cache / "mine-0123456789abcdef").mkdir()
    assert caches.main([f"--cache_dir={cache}"]) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[1:]]
    assert [(row[0], row[1], "stale" in row) for row in rows] == [
        (new.name, str(folder), False),
        (old.name, str(folder), True),
    ]
    assert "is not in" in refusal(caches, [f"--cache_dir={cache}", "--remove=../data"], capsys)
    assert (caches.main([f"--cache_dir={cache}", "--remove=stale"]), old.exists(), new.exists()) == (0, False, True)
    assert caches.main([f"--cache_dir={cache}", "--remove=all"]) == 0
    assert [path.name for path in cache.iterdir()] == ["mine-0123456789abcdef"]
