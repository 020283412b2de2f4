// The hERG current I = g_kr a r (V - e_k) under the staircase protocol, in seconds, volts and pA.
// Activation a opens at the rate p1 exp(p2 V), and closes at p3 exp(-p4 V).
// Recovery r opens at the rate p7 exp(-p8 V), and closes at p5 exp(p6 V).
// The noise is AR(1): e[i] = rho e[i-1] + v[i], with v[i] ~ normal(0, sigma).
// The priors are those of Lambert et al. Run it on ../examples/herg.json, which is synthetic.
functions {
  /** The rates at which the two gates open (first column) and close, at the voltage v. */
  matrix gate_rates(vector p, real v) {
    return [[p[1] * exp(p[2] * v), p[3] * exp(-p[4] * v)],
            [p[7] * exp(-p[8] * v), p[5] * exp(p[6] * v)]];
  }

  /** The gates after a time s at one voltage, where each relaxes exponentially. */
  vector relaxed(vector x, vector p, real v, real s) {
    matrix[2, 2] k = gate_rates(p, v);
    vector[2] speed = k[:, 1] + k[:, 2];
    vector[2] settled = k[:, 1] ./ speed;
    return settled + (x - settled) .* exp(-s * speed);
  }

  /** Their rates of change at a time s into a ramp that starts at the voltage v0. */
  vector on_ramp(real s, vector x, vector p, real v0, real slope) {
    matrix[2, 2] k = gate_rates(p, v0 + slope * s);
    return k[:, 1] .* (1 - x) - k[:, 2] .* x;
  }
}
data {
  int<lower=2> N;
  vector[N] t; // increasing and evenly spaced, but for the samples masked after each step
  vector[N] y;
  // From boundary[k] to boundary[k + 1], the voltage goes in a line from v_from[k] to v_to[k].
  int<lower=1> n_segments;
  vector[n_segments + 1] boundary;
  vector[n_segments] v_from;
  vector[n_segments] v_to;
  real hold; // the time spent at the first voltage beforehand, from a = 0 and r = 1
  real e_k;
}
transformed data {
  vector[n_segments] duration = tail(boundary, n_segments) - head(boundary, n_segments);
  vector[n_segments] slope = (v_to - v_from) ./ duration;
  vector[N - 1] intervals = tail(t, N - 1) - head(t, N - 1);
  vector[N - 1] lag = round(intervals / min(intervals)); // more than 1 across a mask
  array[n_segments + 1] int first = rep_array(1, n_segments + 1); // each segment's first sample
  array[N + n_segments] real stops; // for each segment, its samples' times into it, then its end
  vector[N] voltage;
  for (k in 1:n_segments) {
    int i = first[k];
    while (i <= N && (k == n_segments || t[min(i, N)] < boundary[k + 1] - 1e-9)) {
      stops[i + k - 1] = fmax(t[i] - boundary[k], 1e-12);
      voltage[i] = v_from[k] + slope[k] * stops[i + k - 1];
      i += 1;
    }
    stops[i + k - 1] = duration[k] + 1e-12;
    first[k + 1] = i;
  }
}
parameters {
  real<lower=0> g_kr;
  vector<lower=0>[8] p;
  real<lower=0> sigma;
  real<lower=0, upper=1> rho;
}
transformed parameters {
  vector[N] signal;
  {
    vector[2] x = relaxed([0, 1]', p, v_from[1], hold);
    vector[N] both_open;
    for (k in 1:n_segments) {
      int n = first[k + 1] - first[k];
      int before = first[k] + k - 2; // in stops
      array[n + 1] vector[2] path;
      if (slope[k] == 0) {
        for (i in 1:(n + 1)) path[i] = relaxed(x, p, v_from[k], stops[before + i]);
      } else {
        path = ode_rk45_tol(on_ramp, x, 0, stops[(before + 1):(before + n + 1)], 1e-8, 1e-10, 100000,
                            p, v_from[k], slope[k]);
      }
      for (i in 1:n) both_open[first[k] + i - 1] = path[i, 1] * path[i, 2];
      x = path[n + 1];
    }
    signal = g_kr * both_open .* (voltage - e_k);
  }
}
model {
  vector[N] e = y - signal;
  vector[N - 1] kept = pow(rho, lag);
  real marginal_sd = sigma / sqrt(1 - square(rho));
  g_kr ~ lognormal(10.5, 1);
  p ~ lognormal([-2.5, 4.5, -3.5, 4, 4.5, 3, 2, 3.5], [3, 1, 1.5, 0.5, 0.5, 1.5, 0.5, 0.5]);
  sigma ~ gamma(2.5, 0.05);
  rho ~ beta(4, 2);
  e[1] ~ normal(0, marginal_sd);
  e[2:N] ~ normal(kept .* e[1:(N - 1)], marginal_sd * sqrt(1 - square(kept)));
}
generated quantities {
  vector[N] log_lik; // of each value given all the others, as leave-one-out checks need
  vector[N] y_rep;
  {
    vector[N + 2] e = append_row(0, append_row(y - signal, 0)); // a 0 stands at each end
    vector[N + 1] kept = append_row(0, append_row(pow(rho, lag), 0));
    vector[N + 1] variance = square(sigma) * (1 - square(kept)) / (1 - square(rho));
    real noise = 0;
    for (i in 1:N) {
      real precision = 1 / variance[i] + square(kept[i + 1]) / variance[i + 1];
      real pull = kept[i] * e[i] / variance[i] + kept[i + 1] * e[i + 2] / variance[i + 1];
      log_lik[i] = normal_lpdf(e[i + 1] | pull / precision, inv_sqrt(precision));
      noise = normal_rng(kept[i] * noise, sqrt(variance[i]));
      y_rep[i] = signal[i] + noise;
    }
  }
}
