"""Adding classes by least squares, in one pass and without forgetting. It works on plain arrays.

The idea is that of analytic class-incremental learning, and in segmentation of CFSSeg (arXiv 2412.10834). With the
encoder frozen, the logits are linear in a fixed feature vector phi. Least squares then needs only two sums over the
images, the Gram matrix and the cross matrix, and a further round adds to them.

Start at `driver.py`. docs/ridge.md gives the reasons for the constants.
"""
