"""The paper's method. Start at `distiller.py` (Eq. 1) and `loss.py` (Eq. 2).

Its distillation losses are in `output.py` (Eq. 3 to 5), `feature.py` (Eq. 6 and 7) and `similarity.py` (Eq. 8 and 9).
`parity.py` holds all of it to recordings of the authors' code.
"""
