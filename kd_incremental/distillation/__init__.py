"""The paper's method. Start at `distiller.py` (Eq. 1) and `loss.py` (Eq. 2).

Its distillation losses are in `output.py` (Eq. 3 to 5), `feature.py` (Eq. 6 and 7) and `similarity.py` (Eq. 8 and 9).
`freezing.py` has E_F and E_2LF, and `optimizer.py` the optimiser of Section 5.2. `parity.py` compares the network and
its updates with recordings of the authors' code.
"""
