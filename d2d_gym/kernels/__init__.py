"""The compiled model, shared by `solve`, the environments and the baselines. Not public.

To read the model, start with `sampling`, `game` and `objective`. Kernels check no bounds, allocate nothing and release
the GIL. A drop reaches them as one matrix, `links[transmitter, receiver]`. Its rows are the K cellular UEs and then
the D pairs (once for each channel under per-channel fading). Its columns are the eNB and then the D pairs.

These words recur in the kernels:

- A *game* is the power game of one channel. Its *players* are the channel's cellular UE and the pairs that send there.
- A *package* is the set of pairs on one channel, as in a combinatorial auction.
- A *term* is one UE's share of the objective, and a *bid* is the change in the objective if a pair takes a choice.
- A *lane* holds one of the games that are played side by side, and a *block* is one SIMD vector of lanes.
- A *stage* is a function that kernels call by its address, so that it is compiled only for settings that use it.
- An *order* tells the kernel what to do to an env: to look at it, to step it or to start an episode.
"""
