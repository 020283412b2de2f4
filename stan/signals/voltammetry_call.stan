// For voltammetry.stan's model and generated quantities: set `signal` to the current in uA.
{
  vector[n_nodes + 1] current = 1e6 * append_row(0, voltammetry_current(
      k0, e0, alpha, c_dl, r_u, frequency, node_time, since_turn, ramp, h, slope, amplitude, phase,
      area, thermal, speed, charge, sweeps, within, recall, store, fade));
  signal = current[node];
  if (between_nodes == 1) signal += past_node .* (current[2:(n_nodes + 1)][node] - signal);
}
