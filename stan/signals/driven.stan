// The response of m linear states to one input, which follows a straight line from each knot to the
// next. Row k of `line` has its value and slope at knot k. With those as two more states, the rates
// are H times the states. The first line is 0, and so is the response until it ends.

/**
 * The response at evenly spaced knots, in blocks of B. One product gives what each block's own
 * lines add to it. What it inherits is summed over the blocks by doubling.
 */
matrix response_in_blocks(matrix transition, data matrix line) {
  int m = rows(transition) - 2;
  int B = 16;
  int K = rows(line) %/% B + 2;
  int done = 1;
  matrix[2, B * K] padded = append_col(line', rep_matrix(0, 2, B * K - rows(line)));
  matrix[2 * B, K] lines = to_matrix(padded, 2 * B, K);
  matrix[m, m] once = transition[1:m, 1:m];
  matrix[m, 2] gain = transition[1:m, (m + 1):(m + 2)];
  matrix[m, m] stride = diag_matrix(rep_vector(1, m));
  matrix[m, 2 * B] added = rep_matrix(0, m, 2 * B);
  matrix[m * B, m] of_start;
  matrix[m * B, 2 * B] of_lines;
  matrix[m, K] starts;
  matrix[m * B, K] response;
  for (r in 1:B) {
    of_start[(m * r - m + 1):(m * r)] = stride;
    of_lines[(m * r - m + 1):(m * r)] = added;
    stride = matrix_product(once, stride);
    added = matrix_product(once, added);
    added[:, (2 * r - 1):(2 * r)] = gain;
  }
  starts = matrix_product(added, lines);
  starts = shift_columns(starts, 1);
  for (doubling in 1:30) {
    if (done < K) {
      matrix[m, K] earlier = shift_columns(starts, done);
      starts += matrix_product(stride, earlier);
      done *= 2;
      if (done < K) stride = matrix_product(stride, stride);
    }
  }
  response = matrix_product(of_lines, lines) + matrix_product(of_start, starts);
  return block(to_matrix(response, m, B * K), 1, 1, m, rows(line));
}

/** A column of the states for each knot. From knot k to the next is gaps[gap_of[k]]. */
matrix response_at_knots(matrix H, matrix ratios, data matrix line, data vector gaps,
                         array[] int gap_of) {
  int m = rows(H) - 2;
  array[rows(gaps)] matrix[m + 2, m + 2] transition;
  for (i in 1:rows(gaps)) transition[i] = transition_over(gaps[i], H, ratios);
  if (rows(gaps) == 1) return response_in_blocks(transition[1], line);
  {
    matrix[m, rows(line)] response;
    vector[m + 2] x = rep_vector(0, m + 2);
    for (k in 1:rows(line)) {
      response[:, k] = head(x, m);
      x = append_row(head(x, m), line[k]');
      x = transition[gap_of[k]] * x;
    }
    return response;
  }
}

/**
 * For each of the increasing times s, the column of the last knot that is not after it, or else the
 * first. stanli can index by a variable only within a condition on one, so the search has that.
 */
matrix latest_columns(matrix known, data vector knots, vector s) {
  int N = rows(knots);
  int halvings = 0;
  int left = N;
  matrix[rows(known), rows(s)] latest = rep_matrix(known[:, 1], rows(s));
  for (i in 1:30) {
    if (left > 0) halvings += 1;
    left = left %/% 2;
  }
  if (s[rows(s)] > knots[1]) {
    for (i in 1:rows(s)) {
      int low = 1;
      int high = N + 1;
      for (halving in 1:halvings) {
        int middle = (low + high) %/% 2;
        if (knots[middle] <= s[i]) low = middle; else high = middle;
      }
      latest[:, i] = known[:, low];
    }
  }
  return latest;
}

/** A column of the states, the input and its slope for each of the times s. */
matrix response_at(vector s, matrix H, matrix ratios, matrix response, data vector knots,
                   data matrix line) {
  int size = rows(H);
  matrix[size + 1, rows(knots)] known = append_row(append_row(response, line'), knots');
  matrix[size, rows(s)] found;
  for (batch in 0:((rows(s) - 1) %/% 512)) { // stanli has little room within a condition
    int done = 512 * batch;
    int count = rows(s) - done < 512 ? rows(s) - done : 512;
    vector[count] some = segment(s, done + 1, count);
    matrix[size + 1, count] before = latest_columns(known, knots, some);
    for (i in 1:count) {
      real since = fdim(some[i], before[size + 1, i]);
      matrix[size, size] transition = transition_over(since, H, ratios);
      found[:, done + i] = transition * before[1:size, i];
    }
  }
  return found;
}

/** x with its first `turn` values moved to its end. That is a variable, so it goes bit by bit. */
vector rotated(vector x, real turn) {
  int n = rows(x);
  int stride = 33554432;
  real left = turn;
  vector[n] y = x;
  for (halving in 1:26) {
    if (stride < n) {
      real bit = floor(left / stride);
      y = (1 - bit) * y + bit * append_row(tail(y, n - stride), head(y, stride));
      left -= bit * stride;
    }
    stride = stride %/% 2;
  }
  return y;
}

/**
 * Element j of those at the times t - delay.
 *
 * @param at The knot that each time falls on, if the knots are evenly spaced and all do; else 0.
 * Every time is then moved by as many knots and the same remainder, and may pass the last knot.
 */
vector delayed_response(int j, data vector t, real delay, array[] int at, matrix H, matrix ratios,
                        matrix response, data vector knots, data matrix line) {
  int m = rows(response);
  int N = rows(knots);
  if (at[1] == 0) {
    vector[rows(t)] s = t - delay;
    return response_at(s, H, ratios, response, knots, line)[j]';
  } else {
    real gap = (knots[N] - knots[1]) / (N - 1);
    real back = fmax(ceil(delay / gap), -N);
    matrix[m + 2, m + 2] onward = transition_over(back * gap - delay, H, ratios);
    matrix[m + 2, m + 2] each = transition_over(gap, H, ratios);
    row_vector[m + 2] weights = onward[j];
    vector[m + 2] last = onward * append_row(response[:, N], line[N]');
    vector[N] among = (head(weights, m) * response)' + line * tail(weights, 2)';
    vector[N] beyond = linear_path(each, last, j, N);
    // Knot k is seen at k + back. What leaves at one end makes room for what enters at the other.
    vector[N] k = cumulative_sum(rep_vector(1, N));
    vector[N] stays = fmin(fdim(k, -back), 1.0) .* fmin(fdim(N + 1 - back, k), 1.0);
    vector[N] seen = stays .* among + fmin(fdim(1 - back, k), 1.0) .* beyond;
    seen = rotated(seen, -back - N * floor(-back / N));
    return seen[at];
  }
}
