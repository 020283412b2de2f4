// AC voltammetry of A + e <-> B at a planar electrode, in seconds, volts and uA: diffusion,
// Butler-Volmer kinetics, uncompensated resistance and a double layer. Reduction is negative.
// The noise is ARMA(1,1): e[i] = rho e[i-1] + v[i] + phi v[i-1], with v[i] ~ normal(0, sigma).
// The signal's priors are those of Lambert et al. Run it on ../examples/voltammetry.json, which is
// synthetic. The likelihood has many modes in `frequency`, so start that near the truth.
functions {
  /** The filter carries the forecast of the next residual, and that forecast's variance. */
  real arma11_lpdf(vector e, real rho, real phi, real sigma) {
    vector[rows(e)] forecast;
    vector[rows(e)] variance; // over sigma^2
    forecast[1] = 0;
    variance[1] = 1 + square(rho + phi) / (1 - square(rho));
    for (i in 2:rows(e)) {
      // What was not foreseen of the last residual is the innovation v, as far as it can be known.
      real v = (e[i - 1] - forecast[i - 1]) / variance[i - 1];
      forecast[i] = rho * e[i - 1] + phi * v;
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
  real<lower=0> concentration; // mol/cm^3
  real<lower=0> diffusion; // cm^2/s
  real<lower=0> area; // cm^2
  real<lower=0> temperature; // K
  // The potential ramps from e_start to e_reverse and back, with a sine on it.
  real e_start;
  real e_reverse;
  real<lower=0> scan_rate;
  real<lower=0> amplitude;
  real phase;
  real<lower=0> h; // the solver's time step; a hundredth of the sine's period serves
}
transformed data {
  int M = 20;
  int n = 1; // steps
  array[N] int steps_before;
  real faraday = 96485.3328959;
  real thermal = 8.314459848 * temperature / faraday;
  real slope = e_reverse > e_start ? scan_rate : -scan_rate;
  real speed = sqrt(diffusion / h);
  real unit_current = faraday * area * concentration * speed; // A, for a flux of 1
  // B's share at the surface is the flux convolved with 1 / sqrt(pi t). The latest flux has the
  // weight `newest`. The earlier ones are remembered by M modes, which each fade at its own rate.
  real newest = 4 / (3 * sqrt(pi()));
  vector[M] weight = rep_vector(0, M);
  vector[M] fading = rep_vector(0, M);
  real ratio;
  for (i in 1:N) {
    while (n * h <= t[i]) n += 1;
    steps_before[i] = n - 1;
  }
  ratio = (10 * n / 0.03) ^ (1.0 / (M - 3));
  for (m in 1:(M - 1)) {
    // The first mode stands for all the slower ones too.
    real rate = 0.03 / n * ratio ^ (m - 2);
    real share = log(ratio) * sqrt(rate) / pi() / (m == 1 ? 1 - ratio ^ (-0.5) : 1);
    rate *= m == 1 ? (1 - ratio ^ (-0.5)) / (1 - ratio ^ (-1.5)) : 1;
    weight[m] = share * square(expm1(-rate) / rate);
    fading[m] = exp(-rate);
  }
  weight[M] = (2 ^ 1.5 - 2) * newest - sum(weight); // for those that are gone after one step
}
parameters {
  real<lower=0, upper=0.4> k0; // the rate constant, cm/s
  real<lower=fmin(e_start, e_reverse), upper=fmax(e_start, e_reverse)> e0; // the formal potential
  real<lower=0.2, upper=0.7> alpha; // the transfer coefficient
  real<lower=1e-6, upper=1e-4> c_dl; // F/cm^2
  real<lower=0, upper=1> r_u; // ohms
  real<lower=8, upper=10> frequency; // Hz
  real<lower=0> sigma;
  real<lower=-1, upper=1> rho;
  real<lower=-1, upper=1> phi;
}
transformed parameters {
  vector[N] signal;
  {
    real omega = 2 * pi() * frequency;
    real tau = r_u * c_dl * area + 1e-12 * h; // of the double layer
    real swing = amplitude * omega / (1 + square(omega * tau));
    real kept = exp(-h / tau);
    real late = tau / h * (1 - kept);
    real drop = r_u * unit_current / thermal;
    real flux = 0;
    real passed = 0; // the flux as the double layer passes it on
    vector[M] modes = rep_vector(0, M);
    vector[n + 1] current;
    current[1] = 0;
    for (k in 1:n) {
      real since_turn = fdim(k * h, (e_reverse - e_start) / slope);
      real angle = omega * k * h + phase;
      real applied = e_start + slope * (k * h - 2 * since_turn) + amplitude * sin(angle);
      // How fast the electrode's potential would change, were there no reaction.
      real rate = swing * (cos(angle) + omega * tau * sin(angle)) - slope
                  + 2 * slope * exp(-since_turn / tau)
                  - (slope + swing * (cos(phase) + omega * tau * sin(phase))) * exp(-k * h / tau);
      real earlier = kept * passed + (late - kept) * flux;
      modes = fading .* modes + flux;
      // Newton's method for flux * slowness + B's share = settled, which is Nernst's share.
      for (attempt in 1:2) {
        real eta = (applied - tau * rate - e0) / thermal + drop * (earlier + (1 - late) * flux);
        real settled = inv_logit(-eta);
        real slowness = settled * exp(alpha * eta) * speed / k0;
        real feedback = drop * (settled * (1 - settled) + flux * slowness * (alpha - 1 + settled));
        flux = (settled + feedback * flux - dot_product(weight, modes))
               / (slowness + feedback + newest);
      }
      passed = earlier + (1 - late) * flux;
      current[k + 1] = 1e6 * (c_dl * area * rate - unit_current * passed);
    }
    for (i in 1:N) {
      real past = t[i] / h - steps_before[i];
      signal[i] = (1 - past) * current[steps_before[i] + 1] + past * current[steps_before[i] + 2];
    }
  }
}
model {
  vector[N] e = y - signal;
  sigma ~ normal(0, 2 * sd(y));
  e ~ arma11(rho, phi, sigma);
}
generated quantities {
  // Each value is scored given all the others, as leave-one-out checks need.
  vector[N] log_lik = arma11_given_others(y - signal, rho, phi, sigma);
  vector[N] y_rep = signal + arma11_noise_rng(N, rho, phi, sigma);
}
