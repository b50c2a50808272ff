"""Trains BandNet on a GPU, with Triton kernels that are tested against `model` and `mixer`.

torch's recurrent layers launch kernels for every frame, which leaves a GPU idle with so small a
network. Here one kernel runs a whole sequence. Importing a module of this package needs Triton.
"""
