"""Tables and figures, made from run folders and the manifests that `experiment.manifest` describes.

`page` writes the whole report. For a table, `filling` reads the scores, `captions` says what they rest on, and
`rendering` and `latex` format them. `figures` chooses what `charts` and `grids` draw. `claims` tests the paper's
claims, and `verdict_tables` formats the outcome.
"""
