"""The compiled model, shared by `solve`, the environments and the baselines. Not public.

To read the model, start with `sampling`, `game` and `objective`. Kernels check no bounds, allocate nothing and release
the GIL. A drop reaches them as one matrix, `links[transmitter, receiver]`. Its rows are the K cellular UEs and then
the D pairs (once for each channel under per-channel fading). Its columns are the eNB and then the D pairs.
"""
