// For transformed data: where each sample of herg.stan falls in the protocol.
vector[n_segments] starts = boundary[1:n_segments];
array[n_segments + 1] int first_in = append_array(first_not_before(t, starts), {n_times + 1});
array[n_segments + 1] int first_piece = cut_segments(v_from, v_to, ramp_resolution);
int n_pieces = first_piece[n_segments + 1] - 1;
vector[n_pieces] piece_from = at_pieces(v_from[1], v_from, v_to, first_piece, 0);
vector[n_pieces] piece_to = at_pieces(v_from[1], v_from, v_to, first_piece, 1);
vector[n_pieces] piece_start = at_pieces(boundary[1] - hold, starts, boundary[2:], first_piece, 0);
vector[n_pieces] piece_duration
    = at_pieces(boundary[1], starts, boundary[2:], first_piece, 1) - piece_start;
array[n_pieces + 1] int first_of = append_array(first_not_before(t, piece_start), {n_times + 1});
array[n_segments] int even = rep_array(0, n_segments);
array[n_times] int piece;
vector[n_times] into_piece;
vector[n_times] drive;
array[n_times + n_segments] real solver_times;

if (first_in[1] != 1 || t[n_times] > boundary[n_segments + 1] + 1e-9) {
  reject("Every time in t must lie between the first and last boundary");
}
for (i in 2:n_pieces) {
  if (first_of[i + 1] > first_of[i]) {
    piece[first_of[i]:(first_of[i + 1] - 1)] = rep_array(i, first_of[i + 1] - first_of[i]);
  }
}
into_piece = t - piece_start[piece];
drive = piece_from[piece] + ((piece_to - piece_from) ./ piece_duration)[piece] .* into_piece - e_k;
for (k in 1:n_segments) {
  int first = first_in[k];
  int last = first_in[k + 1] - 1;
  solver_times[last + k] = boundary[k + 1] + 2e-9;
  if (last >= first) {
    even[k] = v_from[k] == v_to[k] && evenly_spaced(t[first:last]);
    solver_times[(first + k - 1):(last + k - 1)] = to_array_1d(t[first:last]);
    // Stan's solvers refuse an output at the initial time itself.
    solver_times[first + k - 1] = fmax(t[first], boundary[k] + 1e-9);
  }
}
