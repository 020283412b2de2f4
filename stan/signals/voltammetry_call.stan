// For voltammetry.stan's model and generated quantities: set `signal` to the current in uA.
signal = voltammetry_signal(k0, e0, alpha, c_dl, r_u, frequency, node, past_node, node_time,
                            since_turn, ramp, h, slope, amplitude, phase, area, thermal, speed,
                            charge, sweeps, within, recall, store, fade);
