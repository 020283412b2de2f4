/**
 * Conditional (generative) log likelihood of ARIMA(p, d, q) noise, with the arguments of
 * arima_lpdf.
 *
 * Each run is conditioned on its first p + d + q samples, whose innovations are taken as
 * zero: one sample for AR(1) and MA(1), two for ARMA(1,1). Nothing is carried over a gap.
 */
real arima_conditional_lpdf(vector e, vector rho, int d, vector phi, real sigma,
                            array[] int run_start) {
  int n_runs = size(run_start);
  int q = rows(phi);
  vector[rows(rho) + d] a = integrate_ar(rho, d);
  real log_density = 0;
  for (k in 1:n_runs) {
    int first = run_start[k];
    int last = k < n_runs ? run_start[k + 1] - 1 : rows(e);
    int scored = last - first + 1 - rows(a) - q;
    if (scored > 0) {
      vector[scored + rows(a)] run = e[(first + q):last];
      vector[scored] w = ar_filter(run, a);
      log_density += innovations_density(dot_self(ma_invert(w, phi)), scored, sigma);
    }
  }
  return log_density;
}
