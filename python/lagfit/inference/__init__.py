"""From a problem to its best fit and its draws, by one ladder:

1. the IID optimum, and the choice of ODE solver: `optimum`, `jumps`, `population`, `accuracy`
2. the mode, and a proposal that learns its shape: `mode`, `conditional`, `approximation`
3. draws without gradients, and with them: `weighted`, `nuts`
4. where those fail, steps along thin valleys, and profiles: `valleys`, `profiles`

`work` says what each costs, and `ladder.next_step` which runs next.
"""
