"""The third step of an estimate: fits the parameters of a proposed circuit, and gives their covariance.

`fitting.py` holds the loop of the fit, and docs/method/estimator.md explains the method. These words recur:

- A channel is one voltage or one current of one phase of a meter.
- The tableau is the sparse system M s = b of the circuit and its meters, and a forcing is a change in b.
- The inputs are the channels from which the state s of a sample is worked out. The other channels are
  outputs, and each output has a residual: its measured value less its prediction.
- The drivers of a sample are its calibrated channels, and two products for each tap.
- An epoch holds the samples of one state of the grid. The first epoch is called the anchor.
- A band holds the changes of the samples on one time scale, as rows.
- A root of a covariance or of a weight is a matrix R for which R Rᵀ is that covariance or weight.
"""
