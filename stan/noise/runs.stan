// A series on a regular grid is a list of runs of neighbouring samples, with gaps between them:
//   run_start  the index of each run's first sample
//   run_gap    the number of samples missing before each run; the first is ignored
// Without gaps these are {1} and {0}. Samples at steps 1, 2, 3, 7, 8 give {1, 4} and {0, 3}.

/** Number of samples in the longest run of a series of n. */
int longest_run(array[] int run_start, int n) {
  int n_runs = size(run_start);
  int longest = n + 1 - run_start[n_runs];
  for (k in 2:n_runs) {
    if (run_start[k] - run_start[k - 1] > longest) longest = run_start[k] - run_start[k - 1];
  }
  return longest;
}

/** Index of the sample that completes the first d neighbours, for d of 1 or 2. */
int first_neighbours(array[] int run_start, int d) {
  int last = d;
  for (k in 2:size(run_start)) {
    if (run_start[k] == last) last += 1;
  }
  return last;
}

/** Position of each of n samples on the grid, counting the first as 1. */
vector grid_steps(array[] int run_start, array[] int run_gap, int n) {
  vector[n] advance = rep_vector(1, n);
  for (k in 2:size(run_start)) advance[run_start[k]] = 1 + run_gap[k];
  return cumulative_sum(advance);
}
