"""Noise processes in NumPy: specification, simulation, autocorrelation and whitening."""

# Here, so that the command line's help can list them without loading NumPy.
CHOICES = (
    "auto, anchored, iid, ar1, ma1, arma11, arma(p,q), arima(p,d,q), car1, car1+white, level, "
    "drift, trend; add +slow or +growing, as in ar1+slow"
)
ANCHORED = "anchored"  # not a noise model, but named and stored as one
