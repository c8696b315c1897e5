"""Compiles the numba kernels into their cache once, so that processes which start together do not each compile them."""

from benchmarks.scenes import open_site
from localizers.radio_model import build_radio_model
from streams.startup.warm_up import warm_up

if __name__ == "__main__":
    warm_up(site := open_site(20, 20, 10), build_radio_model(site), "default")
