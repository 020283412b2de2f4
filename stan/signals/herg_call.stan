// For herg.stan's model and generated quantities: set `signal` to the current.
{
  vector[4] a_rates = [p1, p2, p3, -p4]';
  vector[4] r_rates = [p7, -p8, p5, p6]';
  if (use_solver == 1) {
    signal = herg_ode(g_kr, a_rates, r_rates, solver_times, drive, first_in, hold, boundary,
                      v_from, v_to);
  } else {
    signal = herg_fast(g_kr, a_rates, r_rates, into_piece, drive, first_in, first_piece, even,
                       piece, piece_from, piece_to, piece_duration);
  }
}
