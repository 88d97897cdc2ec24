"""Users' own channels: .npy, .npz, .mat, HDF5 and delimited text. Nothing is ever unpickled."""
