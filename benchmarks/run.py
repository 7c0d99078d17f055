"""Runs the benchmarks on JAX's default device, which is a GPU if it finds one."""

import argparse
import os
import warnings

import bootstraps
import first
import jax
import learners
import levels
import m_estimation
import peers
import scaling
import simulation
import workloads

import gee2jax as gj

PARTS = [workloads.workloads, workloads.crossover, peers.pystatsbio]
PARTS += [peers.networkgee, peers.warm, peers.many, peers.batch, peers.longitudinal]
PARTS += [first.first, first.once, first.models]
PARTS += [scaling.rows, scaling.memory, scaling.shares, scaling.chains, scaling.refits]
PARTS += [levels.levels, bootstraps.reliability, bootstraps.recurrent]
PARTS += [learners.learners, m_estimation.equations, simulation.traced, simulation.power]

if __name__ == "__main__":
    parts = {part.__name__: part for part in PARTS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)} (default: all)")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    # Some parts start processes of their own, which need room on the GPU too.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    warnings.simplefilter("ignore", gj.Gee2Warning)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores")
    for name in chosen:
        parts[name]()
