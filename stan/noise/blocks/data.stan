// The observations: one series, or several stacked end to end. Leave missing samples out.
int<lower=1> n_times;
vector[n_times] t; // every time at which anything was observed, increasing in each experiment
int<lower=1> N;
int<lower=1> n_series;
array[n_series] int<lower=1> series_size;
// With one series, y[i] was observed at t[i] and this is empty. With more, y[i] observes element
// y_index[i] of the signal, which holds the first output at all of t, then the second, and so on.
array[n_series > 1 ? N : 0] int<lower=1> y_index;

// Gaps. Each series is one or more runs of neighbouring samples on a regular grid.
array[n_series] int<lower=1> series_runs; // the number of runs in each series
array[sum(series_runs)] int<lower=1> run_start; // a run's first sample, counted within its series
array[sum(series_runs)] int<lower=0> run_gap; // the number of samples missing before it

// The noise processes, one for each output. Replicates share its parameters but not its noise.
int<lower=1> n_noise;
array[n_series] int<lower=1, upper=n_noise> series_noise;
// 1: ARIMA. 2: ARIMA plus a drift per step. 3: continuous-time AR(1). 4: that plus white noise.
// Add 10 for slow noise, or 20 for slow noise whose coefficients are summed over, not sampled.
// Add 100 for a size that grows with the signal, and 1000 for a size that is given.
// Add 2000 instead if that size is all there is, so that sigma plays no part; or 3000 if the model
// gives the size, in which case the signal goes on with each output's sizes.
// Add 10000 if any value is censored.
array[n_noise] int<lower=1, upper=13124> noise_kind;
// The observed values. If any size is given, N more numbers follow: the size of each one's noise.
// If any value is censored, y holds its limit. Then the sizes follow, used or not, and N numbers
// more: 1 for a value above its limit, -1 for one below, and 0 for one that was measured.
vector[N * (1 + (max(noise_kind) > 1000) + (max(noise_kind) > 10000))] y;
// The ARIMA(p, d, q) order. IID noise has all three 0; kinds 3 and 4 have noise_p = 1.
array[n_noise] int<lower=0> noise_p;
array[n_noise] int<lower=0, upper=2> noise_d;
array[n_noise] int<lower=0, upper=16> noise_q;
vector<lower=0>[n_noise] noise_interval; // the time over which rho applies, for kinds 3 and 4
int<lower=0, upper=1> exact; // 1: the exact likelihood. 0: the conditional one.

// Each prior is [lower, upper, family, a, b, c]: see prior_lpdf.
array[n_noise] vector[6] prior_sigma;
// For each process in turn: p AR and q MA partial autocorrelations (at order 1, rho and phi
// themselves), then the drift of kind 2 or the white share of kind 4, then slow noise's crossover,
// knee and slope, then a growing size's floor, power and step of rounding.
// Equal bounds fix a coefficient at that value.
// Slow coefficients that are summed over are fixed here, at any value. After all n_coef rows come
// 512 more for each such process: [crossover, knee, slope, log prior weight, 0, 0].
int<lower=0> n_coef;
array[n_coef + n_spectra() * count_summed(noise_kind)] vector[6] prior_coef;

int<lower=0, upper=1> save_signal; // 1 writes the signal out with every draw
