"""The manifest: a JSON file for each experiment that says which scores of which runs its report shows.

`schedule` builds it and `runner` stores it as OUTPUT_DIR/experiments/NAME.json. `reports` reads it, and so never needs
the experiment's Python file. It holds no score of ours: those stay in the run folders. A run is named by its folder's
path from OUTPUT_DIR, such as "runs/voc-19-1-cls_t-seed0-8a665e". Keys marked * are absent from older manifests.

The top level:
    format: The number of the storage format; see `core.model_spec.FORMAT`.
    tables: A list of tables.
    figures: A list of figure groups, one for each setup. Empty if the experiment sets `FIGURES = False`.

A table:
    number: Its name in captions and file names, such as "1" or "S6".
    title: The start of its caption.
    rows: The cells, as {row label: {column heading: cell}}. A cell is a list of terms: none if it does not apply, one
        for a score, or two for the first score minus the second.
    published: The printed numbers, as {row label: {column heading: number}}. Empty if there are none.
    preset*: The preset that has the settings behind those numbers: "paper" or "later".
    notes: Sentences for the end of the caption, from the file of printed numbers.
    from_imagenet: For each run that trains an M_0 or a joint model of the table, whether its setup asks for ImageNet
        weights in place of the preset's.
    whole_runs*: Whether each seed has its own step 0 (`--run_seeds`), as opposed to one that all share (`--seeds`).
    baseline*: The label of the row of plain fine-tuning, over which gains are measured, or null.

A term, which is one score for each seed:
    runs: The run of each seed.
    step: The step whose metrics.json holds the score.
    metric: The key in that file.
    classes: For the metrics "iou" and "accuracy", the classes to average. Otherwise empty.

A figure group:
    title: The setup's title.
    methods: The run of each seed, by the method's label. M_0 and the joint model are not among them.
    bases*: For each run that starts from a shared M_0, the run that trains that M_0.
    base: The run that trains the first method's M_0. It serves for any run that `bases` lacks.
    joint: The run of the joint model, or null.

For runs that `train` wrote, `reports.loose_runs` makes a manifest in memory. That one has no `format`, no
`from_imagenet` and none of the keys marked *, and its `base` is null.
"""

from typing import Any

MANIFESTS = "experiments"
"""The folder of the manifests, inside the output folder."""

Manifest = dict[str, Any]
TableEntry = dict[str, Any]
Term = dict[str, Any]
FigureGroup = dict[str, Any]


def runs_of(table: TableEntry) -> list[str]:
    """Returns each run whose scores a table shows, once, in the order of the cells."""
    runs = []
    for cells in table["rows"].values():
        for terms in cells.values():
            for term in terms:
                runs += term["runs"]
    return list(dict.fromkeys(runs))
