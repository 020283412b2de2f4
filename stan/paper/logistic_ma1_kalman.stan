// Logistic growth, dx/dt = r x (1 - x / kappa), solved by rk45 and observed as y = x + e.
// The noise is MA(1): e[i] = v[i] + phi v[i-1], with v[i] ~ normal(0, sigma).
// The likelihood is the exact one, from a Kalman filter that starts in the stationary state.
// The priors are those of Lambert et al. Run it on ../examples/logistic.json, which is synthetic.
functions {
  vector growth(real t, vector x, real r, real kappa) {
    return r * x .* (1 - x / kappa);
  }

  /** The filter carries the forecast of the next residual, and that forecast's variance. */
  real ma1_lpdf(vector e, real phi, real sigma) {
    vector[rows(e)] forecast;
    vector[rows(e)] variance; // over sigma^2
    forecast[1] = 0;
    variance[1] = 1 + square(phi);
    for (i in 2:rows(e)) {
      // What was not foreseen of the last residual is the innovation v, as far as it can be known.
      real v = (e[i - 1] - forecast[i - 1]) / variance[i - 1];
      forecast[i] = phi * v;
      variance[i] = 1 + square(phi) * (1 - 1 / variance[i - 1]);
    }
    return normal_lpdf(e | forecast, sigma * sqrt(variance));
  }

  /** Each residual's log density given all the others: a Kalman filter, and its backward pass. */
  vector arma11_given_others(vector e, real rho, real phi, real sigma) {
    int n = rows(e);
    vector[n] surprise = e;
    vector[n] variance = rep_vector(1 + square(rho + phi) / (1 - square(rho)), n); // over sigma^2
    vector[n] log_density;
    real score = 0; // and information, of the later residuals on the next forecast
    real information = 0;
    for (i in 2:n) {
      surprise[i] -= rho * e[i - 1] + phi * surprise[i - 1] / variance[i - 1];
      variance[i] = 1 + square(phi) * (1 - 1 / variance[i - 1]);
    }
    for (back in 1:n) {
      int i = n + 1 - back;
      real gain = rho + phi / variance[i];
      real u = surprise[i] / variance[i] - gain * score;
      real precision = 1 / variance[i] + square(gain) * information;
      log_density[i] = normal_lpdf(u / precision | 0, sigma / sqrt(precision));
      score = u + rho * score;
      information = 1 / variance[i] + square(rho - gain) * information;
    }
    return log_density;
  }

  /** Stationary noise: AR(1) noise z, and then z[i] + phi z[i-1]. */
  vector arma11_noise_rng(int n, real rho, real phi, real sigma) {
    vector[n + 1] z;
    z[1] = normal_rng(0, sigma / sqrt(1 - square(rho)));
    for (i in 1:n) z[i + 1] = normal_rng(rho * z[i], sigma);
    return tail(z, n) + phi * head(z, n);
  }
}
data {
  int<lower=2> N;
  vector<lower=0>[N] t; // increasing and evenly spaced
  vector[N] y;
}
transformed data {
  array[N] real times; // the solver takes no output at the initial time itself
  for (i in 1:N) times[i] = fmax(t[i], 1e-12);
}
parameters {
  real<lower=0, upper=100> r;
  real<lower=0, upper=100> kappa;
  real<lower=0, upper=10> x0; // x at time 0
  real<lower=0> sigma;
  real<lower=-1, upper=1> phi;
}
transformed parameters {
  vector[N] signal;
  {
    array[N] vector[1] x = ode_rk45_tol(growth, [x0]', 0, times, 1e-8, 1e-8, 100000, r, kappa);
    signal = to_vector(x[:, 1]);
  }
}
model {
  vector[N] e = y - signal;
  r ~ normal(1, 1);
  kappa ~ normal(50, 20);
  x0 ~ normal(1, 0.5);
  sigma ~ normal(1, 1);
  phi ~ normal(0, 0.5);
  e ~ ma1(phi, sigma);
}
generated quantities {
  // Each value is scored given all the others, as leave-one-out checks need.
  vector[N] log_lik = arma11_given_others(y - signal, 0.0, phi, sigma);
  vector[N] y_rep = signal + arma11_noise_rng(N, 0.0, phi, sigma);
}
