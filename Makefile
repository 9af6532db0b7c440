# `make help` lists the targets. The first use builds .venv; with PYTHON=python, your own environment serves.

DATA_DIR ?=
OUTPUT_DIR ?= checkpoints
FLAGS ?=
comma := ,
EXTRAS ?= dev$(if $(shell nvidia-smi -L 2>/dev/null | grep ^GPU),$(comma)gpu)
SYSTEM_PYTHON ?= python3

ifeq ($(origin PYTHON),command line)
ENV :=
else
PYTHON := .venv/bin/python
ENV := .venv/installed-$(EXTRAS)
endif

PAPER := voc-19-1 voc-15-5 voc-10-10 voc-10-5 voc-15-1 voc-10-1 voc-frequency voc-labeling voc-pretraining \
         voc-multilayer msrc-19-1 msrc-15-5 msrc-15-1
LATER := $(subst _,-,$(basename $(notdir $(wildcard experiments/later/*.py))))
EXTRA := voc-dino camvid msrc-headline folder-overlapped folder-later
TUNING := voc-coco-tuning voc-tuning voc-dino-tuning msrc-tuning msrc-15-1-tuning msrc-19-1-tuning folder-overlapped-tuning folder-later-tuning
files = $(foreach name,$(1),$(wildcard $(foreach place,. later extra tuning,$(subst /./,/,experiments/$(place)/$(subst -,_,$(name)).py))))
REPRODUCE = $(PYTHON) -m kd_incremental.reproduce --output_dir="$(OUTPUT_DIR)"
# Left to itself, xdist starts the files with the fewest tests last, and those are the slowest.
PYTEST = $(PYTHON) -m pytest --numprocesses=2 --dist=loadfile --no-loadscope-reorder
DATA = $(if $(DATA_DIR),--data_dir="$(DATA_DIR)")
MERGED = $(OUTPUT_DIR)/data/msrc_background

.PHONY: help install demo test test-all test-lowest lint paper benchmark demo-tuning msrc-background msrc-background-tuning $(PAPER) $(LATER) $(EXTRA) $(TUNING)

help:
	@echo "Variables: DATA_DIR (default: download), OUTPUT_DIR (default: checkpoints), FLAGS (for reproduce)"
	@printf '  %-24s %s\n' \
	  install "Build .venv, with the CUDA libraries if there is a GPU (or EXTRAS=dev,gpu)." \
	  test "Run the quick tests." \
	  test-all "Run those, and then the slow ones." \
	  test-lowest "Run them all on the oldest libraries that setup.py allows." \
	  lint "Run ruff and mypy, and check the directions of imports." \
	  benchmark "Time the updates and the input pipeline." \
	  paper "All 29 tables, sharing runs among them."
	@for name in demo $(PAPER) $(LATER) $(EXTRA) msrc-background $(TUNING) msrc-background-tuning demo-tuning; do \
	  printf '  %-24s %s\n' $$name "$$(sed -n '1s/"""//p' $$(find experiments -name "$$(echo $$name | tr - _).py"))"; \
	done

install: $(ENV)

.venv/installed-%: setup.py
	@$(SYSTEM_PYTHON) -c 'import sys; sys.version_info < (3, 11) and sys.exit("Python 3.11 or later is needed: set SYSTEM_PYTHON.")'
	$(SYSTEM_PYTHON) -m venv .venv
	.venv/bin/python -m pip install --quiet --editable ".[$*]"
	@touch $@

demo demo-tuning: $(ENV)
	$(REPRODUCE) $(call files,$@) $(FLAGS)

test: $(ENV)
	$(PYTEST) -m "not slow" $(FLAGS)

test-all: test
	$(PYTEST) -m slow $(FLAGS)

.venv/lowest/installed: setup.py
	$(SYSTEM_PYTHON) -m venv --clear .venv/lowest
	sed -n '/install_requires/,/^    ]/s/^ *"\([^>]*\)>=\([0-9.]*\).*/\1==\2/p' setup.py > .venv/lowest/pins.txt
	.venv/lowest/bin/python -m pip install --quiet --constraint .venv/lowest/pins.txt --editable ".[dev]"
	@touch $@

test-lowest: .venv/lowest/installed
	$(MAKE) test-all PYTHON=.venv/lowest/bin/python

lint: $(ENV)
	$(PYTHON) -m ruff check .
	$(PYTHON) -m ruff format --check .
	$(PYTHON) -m mypy
	$(PYTHON) -c "from importlinter.cli import lint_imports_command as main; main()" --no-cache

benchmark: $(ENV)
	$(PYTHON) -m kd_incremental.benchmark $(FLAGS)

$(PAPER) $(LATER) $(EXTRA) $(TUNING): $(ENV)
	$(REPRODUCE) $(call files,$@) $(DATA) $(FLAGS)

paper: $(ENV)
	$(REPRODUCE) $(call files,$(PAPER)) $(DATA) $(FLAGS)

msrc-background msrc-background-tuning: $(ENV)
	test -f "$(MERGED)/classes.txt" || $(PYTHON) experiments/data/make_msrc_background.py "$(MERGED)" $(if $(DATA_DIR),"$(DATA_DIR)")
	$(REPRODUCE) $(call files,$@) --data_dir="$(MERGED)" $(FLAGS)
