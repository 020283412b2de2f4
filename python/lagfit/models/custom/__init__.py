"""Users' models: read a model file, check its expressions, and write its Stan program.

That takes one of four ways through an experiment. If the model:

- is linear in its states, `linear` finds that, and `exact` solves it;
- is linear, with a measured or delayed input, `driven` adds that input's response;
- has events at known times, `solving` restarts at each;
- has events whose times are fitted, such as a lag or a delay, `event_loop` finds them.
"""
