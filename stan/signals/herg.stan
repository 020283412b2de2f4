// The hERG current I = g_kr a r (V - e_k), in seconds, volts and pA. Each gate x follows
//   dx/dt = opening(V) (1 - x) - closing(V) x.
// Activation a opens at p1 exp(p2 V) and closes at p3 exp(-p4 V).
// Recovery r opens at p7 exp(-p8 V) and closes at p5 exp(p6 V).
// A gate's `rates` are those four numbers, with the exponents' signs included.

/** The rate at which a gate relaxes, 1 / tau, at each voltage. */
vector gate_speed(vector rates, vector v) {
  return rates[1] * exp(rates[2] * v) + rates[3] * exp(rates[4] * v);
}

/** The value that a gate settles at, at each voltage. */
vector gate_target(vector rates, vector v) {
  return inv_logit(log(rates[1] / rates[3]) + (rates[2] - rates[4]) * v);
}

/**
 * x[1] = x0 and x[i + 1] = kept[i] x[i] + gained[i]. The steps are cut into blocks, which all
 * advance together from 0. Only what each block inherits is then found one after another.
 */
vector chained(real x0, vector kept, vector gained) {
  int n = rows(kept);
  int B = 32;
  int K = (n + B - 1) %/% B;
  vector[B * K - n] padding = rep_vector(0, B * K - n);
  matrix[K, B] each_kept = to_matrix(append_row(kept, padding), B, K)';
  matrix[K, B] each_gained = to_matrix(append_row(gained, padding), B, K)';
  matrix[K, B] shares;
  matrix[K, B] sums;
  vector[K] share = rep_vector(1, K);
  vector[K] total = rep_vector(0, K);
  vector[K] inherited;
  real value = x0;
  for (b in 1:B) {
    vector[K] now_kept = each_kept[:, b];
    shares[:, b] = share;
    sums[:, b] = total;
    share = now_kept .* share;
    total = now_kept .* total + each_gained[:, b];
  }
  for (k in 1:K) {
    inherited[k] = value;
    value = share[k] * value + total[k];
  }
  return head(to_vector((shares .* rep_matrix(inherited, B) + sums)'), n);
}

/**
 * A gate's course over pieces of a protocol, each a whole step or a small part of a ramp.
 *
 * Within a piece the speed is taken at its middle and the target as linear in time. At time s
 * into the piece the gate is then level + slope s + excess exp(-speed s). That is exact on a
 * step, and of second order on a ramp however stiff the gate is.
 *
 * @param x0 The gate's value at the start of the first piece
 * @return The columns level, slope, excess and speed, with one row for each piece
 */
matrix gate_course(vector rates, real x0, data vector v_from, data vector v_to,
                   data vector duration) {
  int n = rows(duration);
  vector[n] v_middle = (v_from + v_to) / 2;
  vector[n] speed = gate_speed(rates, v_middle);
  vector[n] first_target = gate_target(rates, v_from);
  vector[n] change = gate_target(rates, v_to) - first_target;
  vector[n] slope = change ./ duration;
  vector[n] level = first_target - slope ./ speed;
  vector[n] kept = exp(-speed .* duration);
  vector[n] gained = level .* (1 - kept) + change;
  vector[n] x = chained(x0, kept, gained);
  return append_col(append_col(level, slope), append_col(x - level, speed));
}

/** A gate's values at times s into the given pieces. */
vector gate_values(matrix course, array[] int piece, data vector s) {
  return course[piece, 1] + course[piece, 2] .* s + course[piece, 3] .* exp(-course[piece, 4] .* s);
}

/**
 * The current at the sample times: exact on steps and finely resolved on ramps.
 *
 * @param s Each sample's time into its piece
 * @param drive Each sample's V - e_k
 * @param first_in Index of each segment's first sample, and one past the last sample
 * @param first_piece Index of each segment's first piece, and one past the last piece
 * @param even 1 for a step whose samples are evenly spaced
 * @param piece The piece of each sample that is in another kind of segment
 */
vector herg_fast(real g_kr, vector a_rates, vector r_rates, data vector s, data vector drive,
                 array[] int first_in, array[] int first_piece, array[] int even, array[] int piece,
                 data vector piece_from, data vector piece_to, data vector piece_duration) {
  matrix[rows(piece_from), 4] a = gate_course(a_rates, 0, piece_from, piece_to, piece_duration);
  matrix[rows(piece_from), 4] r = gate_course(r_rates, 1, piece_from, piece_to, piece_duration);
  vector[rows(s)] current;
  int pending = 1; // the first sample that is still to be done
  for (k in 1:size(even)) {
    int first = first_in[k];
    int last = first_in[k + 1] - 1;
    int n = last - first + 1;
    int i = first_piece[k];
    if (even[k] == 1) {
      vector[4] amplitude = g_kr * drive[first]
          * [a[i, 1] * r[i, 1], a[i, 3] * r[i, 1], a[i, 1] * r[i, 3], a[i, 3] * r[i, 3]]';
      vector[4] speed = [0, a[i, 4], r[i, 4], a[i, 4] + r[i, 4]]';
      current[first:last] = exponential_sum(amplitude, speed, s[first],
                                            (s[last] - s[first]) / (n - 1), n);
      pending = last + 1;
    } else if (k == size(even) || even[k < size(even) ? k + 1 : k] == 1) {
      // A sampled trace has thousands of short segments in a row, which are all done at once.
      if (last >= pending) {
        current[pending:last] = g_kr * drive[pending:last]
                                .* gate_values(a, piece[pending:last], s[pending:last])
                                .* gate_values(r, piece[pending:last], s[pending:last]);
      }
    }
  }
  return current;
}

/** The two gates' rates of change at time t, under the voltage v0 + slope (t - start). */
vector herg_rate(real t, vector x, vector a, vector r, real start, real v0, real slope) {
  real v = v0 + slope * (t - start);
  return [a[1] * exp(a[2] * v) * (1 - x[1]) - a[3] * exp(a[4] * v) * x[1],
          r[1] * exp(r[2] * v) * (1 - x[2]) - r[3] * exp(r[4] * v) * x[2]]';
}

/**
 * The current at the sample times by Stan's rk45 solver, restarted at every segment.
 * The hold before the protocol is at one voltage, so it is taken in closed form.
 *
 * @param solver_times For each segment in turn, its samples' times and then its end
 */
vector herg_ode(real g_kr, vector a_rates, vector r_rates, data array[] real solver_times,
                data vector drive, array[] int first_in, data real hold, data vector boundary,
                data vector v_from, data vector v_to) {
  vector[1] v_hold = v_from[1:1];
  vector[2] settled = append_row(gate_target(a_rates, v_hold), gate_target(r_rates, v_hold));
  vector[2] speed = append_row(gate_speed(a_rates, v_hold), gate_speed(r_rates, v_hold));
  vector[2] x = settled + ([0, 1]' - settled) .* exp(-hold * speed);
  vector[rows(drive)] both_open;
  for (k in 1:rows(v_from)) {
    int first = first_in[k];
    int n = first_in[k + 1] - first;
    array[n + 1] vector[2] path
        = ode_rk45_tol(herg_rate, x, boundary[k], solver_times[(first + k - 1):(first + k - 1 + n)],
                       1e-7, 1e-9, 1000000, a_rates, r_rates, boundary[k], v_from[k],
                       (v_to[k] - v_from[k]) / (boundary[k + 1] - boundary[k]));
    if (n > 0) {
      both_open[first:(first + n - 1)] = to_vector(path[1:n, 1]) .* to_vector(path[1:n, 2]);
    }
    x = path[n + 1];
  }
  return g_kr * drive .* both_open;
}
