// A + e <-> B in solution: Butler-Volmer kinetics, uncompensated resistance and a double layer.
// Inside these functions potential is in units of RT/F, and the flux j, positive for reduction,
// in units of c sqrt(D / h) for nodes h seconds apart.

/**
 * The flux as the RC circuit passes it on: u with lag du/dt + u = j, exact for j linear between
 * nodes. It tends to j as lag goes to zero.
 *
 * @param lag The time constant R_u C, in nodes
 */
vector rc_filter(vector j, real lag) {
  real kept = exp(-1 / lag);
  real late = lag * (1 - kept);
  vector[rows(j)] w = (1 - late) * j + (late - kept) * append_row(0, head(j, rows(j) - 1));
  vector[1] feedback = [-kept]';
  return ma_invert(w, feedback);
}

/**
 * One Newton step for the flux at every node. At a given potential the problem is linear, so
 * without resistance a single step is exact.
 *
 * The electrode requires j / K + theta = settled, with K the sum of the two rate constants and
 * `settled` the Nernst value of theta. Both depend on j through the ohmic drop.
 *
 * @param j The flux so far
 * @param eta The potential over E0, before the drop that the flux causes
 * @param k0 The rate constant, in units of sqrt(D / h)
 * @param drop The potential drop for each unit of flux
 */
vector newton_sweep(vector j, vector eta, real k0, real alpha, real drop, real lag,
                    data matrix within, data matrix recall, data matrix store, data vector fade) {
  int n = rows(j);
  vector[n] effective = eta + drop * rc_filter(j, lag);
  vector[n] settled = inv_logit(-effective);
  vector[n] slowness = settled .* exp(alpha * effective - log(k0)); // 1 / K
  vector[n] remaining = 1 - settled;
  vector[n] feedback = drop * (settled .* remaining + j .* slowness .* (alpha - remaining));
  vector[n] resistance = slowness + feedback;
  vector[n] push = settled + feedback .* j;
  return solve_flux(resistance, push, within, recall, store, fade);
}

/**
 * The flux at every node: `sweeps` Newton steps on every fourth node, and as many on all.
 * The arguments are those of newton_sweep.
 */
vector electrode_flux(vector eta, real k0, real alpha, real drop, real lag, int sweeps,
                      data matrix within, data matrix recall, data matrix store, data vector fade) {
  int n = rows(eta) %/% 4;
  vector[n] coarse_eta = to_matrix(eta, 4, n)[4]';
  vector[n] coarse = rep_vector(0, n);
  vector[4 * n] j;
  // Four times the step doubles k0 and the flux, in these units.
  for (i in 1:sweeps) {
    coarse = newton_sweep(coarse, coarse_eta, 2 * k0, alpha, drop / 2, lag / 4,
                          within, recall, store, fade);
  }
  j = to_vector([[3, 1], [2, 2], [1, 3], [0, 4]] / 8.0
                * append_col(append_row(0, head(coarse, n - 1)), coarse)');
  for (i in 1:sweeps) j = newton_sweep(j, eta, k0, alpha, drop, lag, within, recall, store, fade);
  return j;
}

/**
 * The current at every node, in amperes, negative for reduction.
 *
 * The double layer's response to the ramp and the sine is taken in closed form.
 *
 * @param time The nodes' times, h apart. There is no flux one node before the first.
 * @param since_turn The time since the ramp turned, or zero before it does
 * @param ramp The ramp's potential at the nodes
 * @param slope The ramp's slope before it turns
 * @param thermal RT/F
 * @param speed sqrt(D / h), in cm/s
 * @param charge F times the area and the concentration
 */
vector voltammetry_current(real k0, real e0, real alpha, real c_dl, real r_u, real frequency,
                           data vector time, data vector since_turn, data vector ramp,
                           data real h, data real slope, data real amplitude, data real phase,
                           data real area, data real thermal, data real speed, data real charge,
                           int sweeps, data matrix within, data matrix recall, data matrix store,
                           data vector fade) {
  int n = rows(time);
  real omega = 2 * pi() * frequency;
  real tau = r_u * c_dl * area + 1e-12 * h;
  real swing = amplitude * omega / (1 + square(omega * tau));
  vector[n] angle = omega * time + phase;
  vector[n] sine = sin(angle);
  // The rate of change of the electrode's potential, were there no reaction.
  vector[n] sweep_rate = swing * cos(angle) + swing * omega * tau * sine - slope
      + 2 * slope * exp(since_turn * (-1 / tau))
      - (slope + swing * (cos(phase) + omega * tau * sin(phase))) * exp(time * (-1 / tau));
  vector[n] eta = (ramp + amplitude * sine - tau * sweep_rate - e0) / thermal;
  real lag = tau / h;
  vector[n] j = electrode_flux(eta, k0 / speed, alpha, r_u * charge * speed / thermal, lag, sweeps,
                               within, recall, store, fade);
  return c_dl * area * sweep_rate - charge * speed * rc_filter(j, lag);
}

/**
 * The current in uA at the samples. See voltammetry_current for the other arguments.
 *
 * @param node The last node that is not after each sample. The cell is at rest at node 1.
 * @param past_node How far past it the sample is, in units of h
 */
vector voltammetry_signal(real k0, real e0, real alpha, real c_dl, real r_u, real frequency,
                          array[] int node, data vector past_node, data vector time,
                          data vector since_turn, data vector ramp, data real h, data real slope,
                          data real amplitude, data real phase, data real area, data real thermal,
                          data real speed, data real charge, int sweeps, data matrix within,
                          data matrix recall, data matrix store, data vector fade) {
  int n = rows(time);
  vector[n + 1] current = 1e6 * append_row(0, voltammetry_current(
      k0, e0, alpha, c_dl, r_u, frequency, time, since_turn, ramp, h, slope, amplitude, phase,
      area, thermal, speed, charge, sweeps, within, recall, store, fade));
  vector[size(node)] signal = current[node];
  if (max(past_node) > 0) signal += past_node .* (current[2:(n + 1)][node] - signal);
  return signal;
}
