"""Result files. This is the one subpackage that imports h5py; docs/file-format.md is its spec."""
