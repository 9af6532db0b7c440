"""Adding classes by least squares, in one pass and without forgetting. It works on plain arrays.

The idea is that of analytic class-incremental learning, and in segmentation of CFSSeg (arXiv 2412.10834). With the
encoder frozen, the logits are linear in a vector phi of each patch. Least squares then needs only two sums over the
images, and a further round adds to them. Start at `rounds.fit`; docs/ridge.md gives the reasons for the constants.
"""
